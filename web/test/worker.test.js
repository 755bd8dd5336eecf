import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { eventually, expectRead, listed, read, saved, send, sha256, shareable, test, underWorker } from "./rig.js";

const body = randomBytes(100_000);
const plain = { plain: true };
const typed = (type, content, headers) => (request, response) =>
  send(request, response, content, { "content-type": type, ...headers });
const svg = typed(
  "image/svg+xml",
  `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"><!--${"x".repeat(9000)}--></svg>`,
);

/** Adds an element, and returns what `then` makes of it once it has loaded. */
const load = (page, tag, src, then = "true") =>
  page.evaluate(
    ([tag, src, then]) =>
      new Promise((resolve, reject) => {
        const element = document.body.appendChild(Object.assign(document.createElement(tag), { src }));
        element.onload = element.onloadedmetadata = () => resolve(new Function("element", `return ${then}`)(element));
        element.onerror = () => reject(new Error(`${src} did not load`));
      }),
    [tag, src, then],
  );

/** Noise as 8 kHz, 8-bit mono WAV, which a video element plays and seeks in. */
function wav(seconds) {
  const samples = 8000 * seconds;
  const header = Buffer.from("RIFF....WAVEfmt ....................data....");
  for (const [at, value] of [
    [4, 36 + samples],
    [16, 16],
    [20, 0x10001],
    [24, 8000],
    [28, 8000],
    [32, 0x80001],
    [40, samples],
  ]) {
    header.writeUInt32LE(value, at);
  }
  return Buffer.concat([header, randomBytes(samples)]);
}

test("plain images, scripts and fetch use the swarm, from the markup on a later visit", async (rig) => {
  await rig.site({ sw: true });
  Object.assign(rig.origin.files, {
    "/c/a": body,
    "/c/a.svg": svg,
    "/c/b.svg": svg,
    "/c/a.js": typed("text/javascript", `window.ran = true; // ${"x".repeat(9000)}`),
    "/markup": typed("text/html", `${rig.page}<img src="/c/b.svg">`),
  });
  const pages = [await rig.visit(), await rig.visit()];
  for (const page of pages) {
    assert.equal(await load(page, "img", "/c/a.svg", "element.naturalWidth"), 7);
    assert.equal(await load(page, "script", "/c/a.js", "window.ran"), true);
    await expectRead(page, "/c/a", body, undefined, plain);
    for (const path of ["/c/a", "/c/a.svg", "/c/a.js"]) await listed(page, path);
  }
  assert.equal((await pages[1].stats()).bytes.origin, 0);

  await read(pages[0], "/c/b.svg");
  await listed(pages[0], "/c/b.svg");
  await pages[1].goto(`${rig.origin.url}/markup`);
  assert.equal(await pages[1].evaluate(() => document.images[0].naturalWidth), 7);
  for (const path of ["/c/a", "/c/a.svg", "/c/a.js"]) assert.equal(rig.origin.count(path), 2, path);
  // After three good responses, the witness fetches in the reader's place.
  assert.equal(rig.origin.count("/c/b.svg"), 1);
});

test("ranges come from the chunks they need, and a video seeks", async (rig) => {
  await rig.site({ sw: true });
  const film = wav(600);
  rig.origin.files["/c/film"] = typed("audio/wav", film);
  const range = (text) => ({ plain: true, headers: { range: `bytes=${text}` } });
  const [first, page] = [await rig.visit(), await rig.visit()];
  // The first range comes from the origin, and has the witness fetch it all.
  assert.equal((await expectRead(first, "/c/film", film.subarray(0, 2), /^fwd=miss/, range("0-1"))).status, 206);
  await eventually("it is listed", async () =>
    (await read(first, "/c/film", { method: "HEAD" })).cache.startsWith("hit"),
  );
  const before = rig.origin.count("/c/film");

  const part = await expectRead(page, "/c/film", film.subarray(0, 2), /^hit/, range("0-1"));
  assert.deepEqual([part.status, part.headers["content-range"]], [206, `bytes 0-1/${film.length}`]);
  assert.equal((await rig.nodes[0].status()).uploadedBytes, 40_960);
  assert.equal((await read(page, "/c/film", range(`${film.length}-`))).status, 416);
  const seek =
    "new Promise((resolve) => { element.onseeked = () => resolve(element.currentTime); element.currentTime = 590; })";
  assert.equal(await load(page, "video", "/c/film", seek), 590);
  await expectRead(page, "/c/film", film, /^hit/, plain);
  assert.equal(rig.origin.count("/c/film"), before);
});

test("a caller that cancels a body costs the origin nothing, and spoils no later read", async (rig) => {
  await rig.site({ sw: true });
  const large = randomBytes(6_000_000);
  rig.origin.files["/c/large"] = large;
  await (await fetch(`${rig.nodes[0].gateway}/c/large`)).arrayBuffer();
  const page = await rig.visit({ consent: false });
  for (let i = 0; i < 5; i++) await page.evaluate(async () => (await fetch("/c/large")).body.cancel());
  await expectRead(page, "/c/large", large, /^hit/, plain);
  assert.equal(rig.origin.count("/c/large"), 1);
});

test("an opaque response is passed through, and shared from the witness's copy", async (rig) => {
  await rig.site({ sw: true });
  rig.thirdParty.files["/a.svg"] = svg;
  rig.thirdParty.files["/guarded.svg"] = typed("image/svg+xml", "<svg/>", {
    "cross-origin-resource-policy": "same-origin",
  });
  const [first, second] = [await rig.visit(), await rig.visit()];
  for (const page of [first, second]) {
    assert.equal(await load(page, "img", `${rig.thirdParty.url}/a.svg`, "element.naturalWidth"), 7);
    await assert.rejects(load(page, "img", `${rig.thirdParty.url}/guarded.svg`));
  }
  assert.equal(rig.thirdParty.count("/a.svg"), 2);
  const [one, two] = [(await first.stats()).bytes, (await second.stats()).bytes];
  assert.ok(one.origin + one.uploaded === 0 && two.node > 9000, JSON.stringify([one, two]));
});

test("a navigation is redirected as the browser would, or served from the swarm", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/old"] = (_, response) => response.writeHead(301, { ...shareable, location: "/c/new/" }).end();
  rig.origin.files["/c/new/"] = typed("text/html", "<title>new</title>");
  rig.origin.files["/c/once"] = (_, response) => response.writeHead(302, { location: "/c/new/" }).end();
  await (await fetch(`${rig.nodes[0].gateway}/c/old`)).text(); // The swarm now has both.
  const tab = await (await rig.visit()).context().newPage();
  for (const path of ["/c/old", "/c/once"]) {
    const response = await tab.goto(rig.origin.url + path);
    assert.deepEqual([tab.url(), await tab.title()], [`${rig.origin.url}/c/new/`, "new"]);
    assert.match(response.headers()["cache-status"], /; hit/);
  }
  assert.equal(rig.origin.count("/c/once"), 1);
});

/** Starts to read a body, and returns a function that finishes and gives its digest or its error. */
async function startReading(page, path, plain) {
  await page.evaluate(
    async ([path, plain]) => {
      window.reader = (await (plain ? fetch : crowdcache.fetch)(path)).body.getReader();
      window.parts = [(await reader.read()).value];
    },
    [path, plain],
  );
  return () =>
    page.evaluate(async () => {
      try {
        for (let next = await reader.read(); !next.done; next = await reader.read()) parts.push(next.value);
      } catch (error) {
        return error.name;
      }
      const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", await new Blob(parts).arrayBuffer()));
      return [...digest].map((byte) => byte.toString(16).padStart(2, "0")).join("");
    });
}

test("a download whose service worker is stopped completes or fails, and the next works", async (rig) => {
  await rig.site({ sw: true });
  const large = randomBytes(12_000_000);
  Object.assign(rig.origin.files, { "/c/large": large, "/c/a": body });
  const page = await rig.holder("/c/a");
  await saved(page, 1);
  const finish = await startReading(page, "/c/large", true);
  const cdp = await page.context().newCDPSession(page);
  await cdp.send("ServiceWorker.enable");
  await cdp.send("ServiceWorker.stopAllWorkers");
  assert.match(await finish(), new RegExp(`^(${sha256(large)}|TypeError|AbortError)$`));
  await expectRead(page, "/c/a", body, /detail=local/, plain);
});

test("tabs share one reader, and a download outlives the first of them", async (rig) => {
  await rig.site({ sw: true });
  const large = randomBytes(6_000_000);
  rig.origin.files["/c/large"] = large;
  const first = await rig.holder("/c/large");
  const [second, third] = [
    await rig.visit({ context: first.context() }),
    await rig.visit({ context: first.context() }),
  ];
  assert.equal((await rig.nodes[0].status()).browsers, 1);

  const finish = await startReading(third, "/c/large");
  await first.close();
  assert.equal(await finish(), sha256(large));
  await expectRead(third, "/c/large", large, /^hit/, plain);
  assert.deepEqual(await second.stats(), await third.stats());
  await expectRead(await rig.visit(), "/c/large", large, /detail=peer/);
});

test("without a service worker, tabs share their outcomes, counts and writes", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = (request, response) => send(request, response, body);
  const first = await rig.holder("/c/a");
  const second = await rig.visit({ context: first.context() });
  await second.evaluate(() =>
    crowdcache.addEventListener("response", ({ detail }) => Object.assign(window, { detail })),
  );
  await read(first, "/c/a");
  await eventually("it has heard", () => second.evaluate(() => window.detail?.source === "local"));
  assert.equal((await second.stats()).bytes.local, body.length);
  await read(second, "/c/a", { method: "PUT" });
  await eventually("the copy is void", async () => /invalidated/.test((await read(first, "/c/a")).cache));
});

test("it works imported into a site's own worker, and leaves that its requests", async (rig) => {
  await rig.site({ head: '<script>navigator.serviceWorker.register("/own.js")</script>' });
  rig.origin.files["/c/a"] = body;
  rig.origin.files["/own.js"] = typed(
    "text/javascript",
    `importScripts("${rig.nodes[0].web}/crowdcache-sw.js");
    addEventListener("activate", (event) => event.waitUntil(clients.claim()));
    addEventListener("fetch", (event) => event.respondWith(event.request.url.endsWith("/mine") ? new Response("mine") : fetch(event.request)));`,
  );
  const holder = await underWorker(await rig.visit());
  await read(holder, "/c/a", plain);
  await listed(holder, "/c/a");
  const page = await underWorker(await rig.visit());
  await expectRead(page, "/c/a", body, /detail=peer/, plain);
  const cdp = await page.context().newCDPSession(page);
  await cdp.send("ServiceWorker.enable");
  await cdp.send("ServiceWorker.stopAllWorkers");
  await expectRead(page, "/mine", "mine", undefined, plain);
});

test("the site file's switch removes the worker and the storage", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/a"] = body;
  const page = await rig.holder("/c/a");
  rig.file.shim = false;
  await page.reload();
  assert.equal(await page.evaluate(() => crowdcache.ready), false);
  const left = () =>
    page.evaluate(
      async () => [...(await navigator.serviceWorker.getRegistrations()), ...(await indexedDB.databases())].length,
    );
  assert.equal(await left(), 0);
  assert.equal((await expectRead(page, "/c/a", body, undefined, plain)).cache, undefined);
});

test("a hard reload leaves a working page, which the worker takes again", async (rig) => {
  await rig.site({
    sw: true,
    head: "<script>window.controlled = navigator.serviceWorker.controller !== null</script>",
  });
  rig.origin.files["/c/a"] = body;
  const page = await rig.holder("/c/a");
  const cdp = await page.context().newCDPSession(page);
  await Promise.all([page.waitForEvent("load"), cdp.send("Page.reload", { ignoreCache: true })]);
  assert.deepEqual(await page.evaluate(async () => [controlled, await crowdcache.ready]), [false, true]);
  await expectRead(page, "/c/a", body, /detail=local/, plain);
});
