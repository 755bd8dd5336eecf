/**
 * A node's /crowdcache-sw.js, for a service worker to import. It has no WebRTC and
 * may be stopped at any time, so it only forwards requests to a tab's engine.
 */

import { within } from "./shared/async.ts";
import { Bus } from "./shared/bus.ts";
import { withSettings } from "./shared/db.ts";
import { concerns, describe } from "./shared/describe.ts";
import { busName, type Scope, scopeChannel } from "./shared/protocol.ts";
import { reportWrite, respond, write, writes } from "./shared/respond.ts";

declare const self: ServiceWorkerGlobalScope;

/** A page can run its loader while these wait. For the rest, it may be waiting itself. */
const deferrable = new Set(["", "image", "audio", "video", "track", "font", "json"]);

/** Undefined until storage has been read, and null if no page has turned the shim on. */
let current: { scope: Scope; bus: Bus } | null | undefined;
/** When a request began to wait for an engine that has not come. The wait is not repeated. */
let waitingSince: number | undefined;

function adopt(scope: Scope | null | undefined): void {
  const name = scope && busName(scope.site);
  const bus = current?.bus.name === name ? current?.bus : undefined;
  if (!bus) current?.bus.close();
  current = scope && name ? { scope, bus: bus ?? new Bus(name) } : null;
}

const loaded = withSettings<Scope>((table) => table.get("scope")).then(
  (scope) => current === undefined && adopt(scope),
);
/** Resolves when the latest page's loader has spoken. A page without the tag has none. */
let loader = Promise.resolve(true);
let heardLoader = (_: true): void => {};
new BroadcastChannel(scopeChannel).onmessage = (event: MessageEvent<Scope | null>) => {
  adopt(event.data);
  heardLoader(true);
};

self.addEventListener("fetch", (event) => {
  if (event.request.mode === "navigate") {
    waitingSince = undefined;
    current?.bus.retry();
    loader = new Promise((resolve) => {
      heardLoader = resolve;
    });
  }
  if (!current) return;
  const { request } = event;
  const { scope, bus } = current;
  if (concerns(scope, request)) return event.respondWith(forward(event));
  if (!writes(scope, request)) return;
  // A form or an upload is left to the browser, which would otherwise show no progress.
  // Then the engine can only be told at its start.
  const brief = /^$|json|urlencoded/.test(request.headers.get("content-type") ?? "");
  if (brief && request.mode !== "navigate") event.respondWith(write(bus, scope, request, send));
  else event.waitUntil(reportWrite(bus, scope, request));
});

const send = (request: Request): Promise<Response> => fetch(request);

// A worker that has just woken cannot yet tell its requests from the site's. So it
// then takes only those that the importing script's own listeners have left.
queueMicrotask(() =>
  self.addEventListener("fetch", (event) => {
    const { method, mode } = event.request;
    if (current === undefined && mode !== "navigate" && (method === "GET" || method === "POST")) {
      event.respondWith(loaded.then(() => forward(event)));
    }
  }),
);

// Only a page that registered this worker through the loader says these.
self.addEventListener("message", (event) => {
  if (event.data === "crowdcache:activate") event.waitUntil(self.skipWaiting());
  if (event.data === "crowdcache:claim") event.waitUntil(loaded.then(() => self.clients.claim()));
});

async function forward(event: FetchEvent): Promise<Response> {
  const { request } = event;
  if (!current) return fetch(request);
  const { scope, bus } = current;
  if (!concerns(scope, request)) return writes(scope, request) ? write(bus, scope, request, send) : fetch(request);
  const asked = await describe(request, () => cookiesFor(request.url));

  const { held = [] } = await navigator.locks.query();
  if (held.some(({ name }) => name === bus.name))
    waitingSince = undefined; // A tab is the host.
  else if (deferrable.has(request.destination)) waitingSince ??= performance.now();
  else return fetch(request);
  const left = (ms: number): number =>
    Math.max(ms - (waitingSince === undefined ? 0 : performance.now() - waitingSince), 0);
  const start = performance.now();
  const coming = waitingSince === undefined || (await within(left(scope.waitMs / 3), loader));
  const engineMs = coming ? left(scope.waitMs) : 0;
  asked.waitedMs = performance.now() - start;

  let done = (): void => {};
  event.waitUntil(
    new Promise<void>((resolve) => {
      done = resolve;
    }),
  );
  return respond({ bus, request, asked, engineMs, waitMs: scope.waitMs, fetch: send, done });
}

/** A worker is shown no Cookie header, but most browsers let it look. */
async function cookiesFor(url: string): Promise<string | undefined> {
  const cookies = await self.cookieStore?.getAll({ url });
  return cookies?.map(({ name, value }) => `${name}=${value}`).join("; ");
}
