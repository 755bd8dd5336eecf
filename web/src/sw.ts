/**
 * The reader's entry point: a node's /crowdcache-sw.js, for a service worker to import. A page
 * that has no such worker runs the same script in a dedicated one.
 */

import { nothing, randomId } from "./shared/async.ts";
import { restartChannel, type ToWorker } from "./shared/protocol.ts";
import { Readers } from "./worker/readers.ts";
import { concerns, opensPage, respond, respondOn, writes } from "./worker/respond.ts";

declare const self: ServiceWorkerGlobalScope;

const isServiceWorker = "registration" in self;
const readers = new Readers(isServiceWorker);
const woken = isServiceWorker ? readers.wake().catch(nothing) : undefined;
const run = randomId();
// A worker that is yet to be installed replaces none.
if (isServiceWorker && self.serviceWorker?.state !== "parsed") new BroadcastChannel(restartChannel).postMessage(run);

self.addEventListener("message", (event) => {
  // Only a page that registered this worker through the loader says these.
  if (event.data === "crowdcache:activate") event.waitUntil(self.skipWaiting());
  if (event.data === "crowdcache:claim") event.waitUntil(self.clients.claim());

  const message: ToWorker | undefined = event.data?.crowdcache;
  const [port] = event.ports;
  if (!message) return;
  event.stopImmediatePropagation();
  port?.postMessage({ type: "taken", run });
  if (message.type === "off") readers.off();
  if (message.type === "hello" && port) readers.hello(message.config, message.allowed, port);
  if (message.type === "fetch" && port) {
    const answered = Promise.resolve(woken).then(() => respondOn(port, readers.current, message));
    if (isServiceWorker) event.waitUntil(answered);
  }
});

self.addEventListener("fetch", (event) => {
  const reader = readers.current;
  const { request } = event;
  if (!reader) return;
  if (opensPage(request)) {
    reader.navigating();
    reader.pages.pull(request.url).catch(nothing);
  }
  // A form or an upload is left to the browser, which would otherwise show no progress.
  // Then the reader can only be told at its start.
  const brief = request.mode !== "navigate" && /^$|json|urlencoded/.test(request.headers.get("content-type") ?? "");
  if (concerns(reader, request) || (brief && writes(reader, request))) event.respondWith(respond(reader, event));
  else if (writes(reader, request)) event.waitUntil(reader.requests.invalidate(request.url));
});

// This listener comes after those of the importing script, and sees only what they have left.
queueMicrotask(() =>
  self.addEventListener("fetch", (event) => {
    const { request } = event;
    const reader = readers.current;
    // A navigation with no route is held too, while neighbours send what the page uses.
    if (reader && opensPage(request) && reader.neighbours.open.length > 0) event.respondWith(respond(reader, event));
    // A worker that has just woken cannot yet tell its requests from the site's.
    if (
      reader === undefined &&
      (request.method === "GET" || (request.method === "POST" && request.mode !== "navigate"))
    ) {
      event.respondWith(respondOnWaking(event));
    }
  }),
);

async function respondOnWaking(event: FetchEvent): Promise<Response> {
  await woken;
  const reader = readers.current;
  if (opensPage(event.request)) reader?.navigating();
  return reader ? respond(reader, event) : fetch(event.request);
}
