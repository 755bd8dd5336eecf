// A site that has a service worker of its own.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { eventually, expectRead, listed, read, send, test, underWorker } from "./rig.js";

const body = randomBytes(100_000);
const plain = { plain: true };

/** The npm package's crowdcache/workbox, as a classic script. */
const library = readFileSync(new URL("../dist/workbox.js", import.meta.url), "utf8").replace(/^export \{[^}]*\};/m, "");

/** Starts a site whose worker joins the swarm, and then runs `script`. Its listener calls that one's `handle`. */
async function siteWithWorker(rig, script) {
  await rig.site({ head: '<script>navigator.serviceWorker.register("/own.js")</script>' });
  const worker = `${library}
    joinSwarm("${rig.nodes[0].web}");
    addEventListener("activate", (event) => event.waitUntil(clients.claim()));
    addEventListener("fetch", (event) => event.respondWith(handle(event.request)));
    ${script}`;
  rig.origin.files["/c/a"] = body;
  rig.origin.files["/own.js"] = (request, response) =>
    send(request, response, worker, { "content-type": "text/javascript" });
}

async function stopWorker(page) {
  const cdp = await page.context().newCDPSession(page);
  await cdp.send("ServiceWorker.enable");
  await cdp.send("ServiceWorker.stopAllWorkers");
}

const cacheFirst = `
  addEventListener("install", (event) => event.waitUntil(caches.open("own").then((cache) => cache.add("/"))));
  async function handle(request) {
    if (request.url.endsWith("/c/mine")) return new Response("mine");
    const kept = await caches.match(request);
    if (kept) return kept;
    const response = await fetch(request);
    if (request.method === "GET") await (await caches.open("own")).put(request, response.clone());
    return response;
  }`;

async function expectOffline(rig, page) {
  await rig.nodes[0].stop();
  rig.origin.close().closeAllConnections();
  await stopWorker(page);
  await page.reload();
  await expectRead(page, "/c/a", body, undefined, plain);
}

test("a site's worker answers first, keeps what peers have sent, and works offline", async (rig) => {
  await siteWithWorker(rig, cacheFirst);
  const first = await underWorker(await rig.visit());
  await read(first, "/c/a", plain);
  await listed(first, "/c/a");
  const page = await underWorker(await rig.visit());
  await expectRead(page, "/c/mine", "mine", undefined, plain);
  await expectRead(page, "/c/a", body, /detail=peer/, plain);
  assert.ok(await page.evaluate(async () => Boolean(await caches.match("/c/a"))));
  await expectOffline(rig, page);
});

test("a site's worker installs and works offline although no node has ever answered", async (rig) => {
  await siteWithWorker(rig, cacheFirst);
  await rig.nodes[0].stop();
  const page = await rig.visit({ ready: false });
  await eventually("the worker has the page", () => page.evaluate(() => navigator.serviceWorker.controller !== null));
  await expectRead(page, "/c/a", body, undefined, plain);
  await expectOffline(rig, page);
});

test("in a site's worker, fetch is the platform's to look at, and obeys its signal", async (rig) => {
  await siteWithWorker(
    rig,
    `async function handle(request) {
      if (!request.url.endsWith("/report")) return fetch(request);
      const { url, type, headers } = await fetch("/c/a");
      const hung = await fetch("/c/hangs", { signal: AbortSignal.timeout(100) }).catch(({ name }) => name);
      const invalid = await fetch("http://").catch(({ name }) => name);
      const direct = await fetch(await askOrigin.requestWillFetch({ request: new Request("/c/a") }));
      return Response.json([url, type, hung, invalid, ...[headers, direct.headers].map((h) => h.get("cache-status"))]);
    }`,
  );
  rig.origin.files["/c/hangs"] = () => {};
  const page = await underWorker(await rig.visit());
  await read(page, "/c/a", plain);
  await listed(page, "/c/a");
  assert.deepEqual(JSON.parse((await read(page, "/report", plain)).text), [
    ...[`${rig.origin.url}/c/a`, "basic", "TimeoutError", "TypeError"],
    ...["crowdcache; hit; detail=local", "crowdcache; fwd=request; detail=reload"],
  ]);
});

test("keepFreshOnly lets into Workbox's cache neither an error nor a stale copy", async () => {
  const { keepFreshOnly } = await import("../dist/workbox.js");
  const keeps = async (status, cacheStatus) => {
    const response = new Response("", { status, headers: { "cache-status": cacheStatus } });
    return (await keepFreshOnly.cacheWillUpdate({ response })) === response;
  };
  assert.ok(await keeps(200, "cdn; hit; ttl=-3, crowdcache; hit; detail=peer"));
  assert.ok(!(await keeps(200, "crowdcache; hit; detail=peer; ttl=-3")));
  assert.ok(!(await keeps(503, "crowdcache; fwd=miss")));
});
