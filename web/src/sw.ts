/** A node's /crowdcache-sw.js, for a service worker to import: the reader, for all of a site's tabs. */

import { asFetch } from "./reader/as-fetch.ts";
import { calm, database, membership, pages, reports, requests, tabs } from "./reader/parts.ts";
import { close, loaded, open } from "./reader/reader.ts";
import { concerns, respond, writes } from "./reader/respond.ts";
import { serveTab } from "./reader/session.ts";
import { nothing, randomId } from "./shared/async.ts";
import { type Config, restartChannel, type ToTab, type ToWorker } from "./shared/protocol.ts";
import { Table } from "./shared/table.ts";

declare const self: ServiceWorkerGlobalScope;

/** A worker that has seen no page with the tag for this long leaves all requests alone. */
const configMs = 24 * 3600_000;

/** Sites in several folders of one origin each have a worker, but share a database. */
const configKey = `config${new URL(self.registration.scope).pathname.slice(1)}`;

/** The URLs whose writes may not have ended yet. */
const written = new Table<true>();
const writeMs = 60_000;

const run = randomId();
// A worker that is yet to be installed replaces none.
if (self.serviceWorker?.state !== "parsed") new BroadcastChannel(restartChannel).postMessage(run);

/** Set until a page has spoken, or storage has. A copy can answer with no page, from what the last one left. */
let waking = true;
const woken = database
  .get<{ config: Config; at: number } | false>("settings", configKey)
  .then((saved) => waking && saved && Math.abs(Date.now() - saved.at) < configMs && open(saved.config))
  .catch(nothing)
  .then(() => {
    waking = false;
  });

self.addEventListener("message", (event) => {
  // Only a page that registered this worker through the loader says these.
  if (event.data === "crowdcache:activate") event.waitUntil(self.skipWaiting());
  if (event.data === "crowdcache:claim") event.waitUntil(self.clients.claim());

  const message: ToWorker | undefined = event.data?.crowdcache;
  const [port] = event.ports;
  if (!message) return;
  event.stopImmediatePropagation();
  if (message.type === "tick") return;
  waking = false;
  if (message.type === "off" || !port) return close();
  port.postMessage({ type: "taken", run } satisfies ToTab);
  const save = (saved: unknown): Promise<void> => database.save(configKey, saved);
  // A site file with a mistake must not leave the last good one to the worker's next start.
  if (!serveTab(message, port)) void save(false);
  else void calm.reached.then(() => loaded && save({ config: message.config, at: Date.now() }));
});

const opensPage = ({ destination, method }: Request): boolean => destination === "document" && method === "GET";

// This listener comes before those of the importing script, and only watches.
self.addEventListener("fetch", (event) => {
  const { request } = event;
  if (FRONT) membership.note(request);
  if (opensPage(request)) {
    calm.navigating();
    reports.navigating();
  }
  event.waitUntil(woken.then(() => noteWrite(request)));
});

/** A write is left to the browser, which would otherwise show no progress. So only its start is seen. */
async function noteWrite(request: Request): Promise<void> {
  if (!loaded || !writes(request)) return;
  written.set(request.url, true, writeMs);
  await requests.invalidate(request.url);
}

// To a site's own worker the reader is the network. It gets the requests that the site's listeners
// have left, and those that they fetch.
queueMicrotask(() =>
  self.addEventListener("fetch", (event) => {
    if (takes(event.request)) event.respondWith(answer(event.request, event));
  }),
);
const send = fetch;
self.fetch = async (input, init) => {
  // A new request would lose its destination.
  const request = input instanceof Request && !init ? input : new Request(input, init);
  return takes(request) && !request.signal.aborted ? asFetch(request, answer(request)) : send(request);
};

/**
 * Firefox stops a worker a minute after its last event, and with it any body that is passing through. A page's
 * script sends it events, but a file that is opened by itself has none.
 */
const opensFileInFirefox = (request: Request): boolean =>
  opensPage(request) &&
  /Firefox/.test(navigator.userAgent) &&
  /\.(?!s?html?$|php$|aspx?$|jsp$)\w+$/.test(new URL(request.url).pathname);

function takes(request: Request): boolean {
  if (opensFileInFirefox(request)) return false;
  // A worker that has just woken cannot yet tell its requests from the site's.
  if (!loaded) return waking && request.method === "GET";
  // A navigation with no route is held too, while other browsers send what the page uses.
  return concerns(request) || Boolean(opensPage(request) && tabs.host);
}

async function answer(request: Request, event?: FetchEvent): Promise<Response> {
  if (waking) await woken;
  if (!loaded) return send(request);
  if (written.get(request.url)) await requests.invalidate(request.url);
  const pulling = opensPage(request) ? await pages.open(request.url).catch(nothing) : undefined;
  const waitUntil = (done: Promise<unknown>): void => event?.waitUntil(done);
  const response = await respond(request, { page: event?.clientId ?? "", send, cookies, waitUntil });
  if (FRONT) membership.noteResponse(request, response);
  // The old page has the channels, and lives for as long as the navigation is held.
  await pulling?.done;
  return response;
}

/** A worker is shown no Cookie header, but most browsers let it look. */
async function cookies(url: string): Promise<string | undefined> {
  // Chromium refuses to name those of another URL than the script's.
  const all = await self.cookieStore?.getAll({ url }).catch(() => self.cookieStore.getAll());
  return all?.map(({ name, value }) => `${name}=${value}`).join("; ");
}
