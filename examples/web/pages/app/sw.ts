/** The app's own service worker. Only `joinSwarm` and the plugin are crowdcache's. */

import { joinSwarm, keepFreshOnly } from "crowdcache/workbox";
import { clientsClaim } from "workbox-core";
import { precacheAndRoute } from "workbox-precaching";
import { registerRoute } from "workbox-routing";
import { CacheFirst } from "workbox-strategies";

/** Set by the build. */
declare const REVISION: string;

joinSwarm("http://127.0.0.1:4080");

const shell = ["/app/", "/assets/app.js", "/assets/status.js", "/assets/status.css"];
precacheAndRoute(shell.map((url) => ({ url, revision: REVISION })));
registerRoute(/\/(app|assets|media)\//, new CacheFirst({ cacheName: `atlas-${REVISION}`, plugins: [keepFreshOnly] }));
clientsClaim();
