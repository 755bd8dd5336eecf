/** A single-page app that has a service worker of its own, and takes the shim from npm. */

import { start } from "crowdcache";
import { showStatus } from "../status.ts";

window.crowdcache = start({ site: "/crowdcache.json" });
void navigator.serviceWorker.register("/app/sw.js", { updateViaCache: "all" });

let showing = Promise.resolve();

async function show(plate: number): Promise<void> {
  const { draw } = await import("./viewer.ts");
  const caption = await draw(plate, document.querySelector("canvas") as HTMLCanvasElement);
  showStatus(`Loaded “${caption}”.`);
}

function route(): void {
  const plate = Number(location.hash.slice(1));
  if (!plate) return;
  // A canvas takes one drawing at a time.
  showing = showing.then(() => show(plate)).catch((error) => showStatus(`The plate has failed: ${error}`));
}

addEventListener("hashchange", route);
route();
