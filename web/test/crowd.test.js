// What keeps a node's work for a visit small, and a third party's too.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { seedFront, startFront } from "./front.js";
import { arrive, follow, ordinarySite, pages, picturesOf, seed, sourcesOf, typed } from "./ordinary.js";
import { eventually, expectRead, listed, metric, saved, send, test } from "./rig.js";

const pictures = Array.from({ length: 40 }, (_, i) => `/${i}.svg`);

/** Starts a front in a surge, with a first visitor. The page's script loads its pictures, which last for `maxAge`. */
async function gallery(rig, maxAge) {
  const script = `for (const src of ${JSON.stringify(pictures)}) document.body.append(Object.assign(new Image(), { src }))`;
  const files = pictures.map((src) => {
    const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"><!--${randomBytes(10_000).toString("hex")}--></svg>`;
    return [src, typed("image/svg+xml", svg, { "cache-control": `max-age=${maxAge}` })];
  });
  const app = await rig.server({
    "/": typed("text/html", `<!doctype html><link rel="icon" href="data:,"><body><script>${script}</script>`),
    ...Object.fromEntries(files),
  });
  const front = await startFront(rig, app.url, { surge: "always" });
  await saved(await seedFront(rig, front.url), 1 + pictures.length);
  return front;
}

/** Has a newcomer load the gallery. Resolves to what that cost the node. */
async function costOfVisit(rig, front) {
  const totals = async () => ({
    ...(await front.status()).front,
    messages: await metric(front, "crowdcache_browser_requests_total"),
  });
  const before = await totals();
  const tab = await rig.visit({ url: front.url, ready: false, consent: false });
  await tab.waitForFunction((n) => [...document.images].filter((image) => image.naturalWidth === 7).length === n, 40);
  await saved(tab, 1 + pictures.length);
  await sleep(500);
  const after = await totals();
  assert.equal(after.startPages - before.startPages, 1);
  return { messages: after.messages - before.messages, bytes: after.sentBytes - before.sentBytes };
}

test("a page of 41 files, which only its script names, costs the node a few messages", async (rig) => {
  const { messages, bytes } = await costOfVisit(rig, await gallery(rig, 600));
  assert.ok(messages <= 10 && bytes < 45_000, `${messages} messages, and ${bytes} bytes`);
});

test("when a page's files have expired, their bytes still come from a neighbour", async (rig) => {
  const lifetime = 8;
  const front = await gallery(rig, lifetime);
  await sleep(1000 * lifetime);
  for (const src of [...pictures, ...pictures]) await (await fetch(front.url + src)).arrayBuffer();
  const { bytes } = await costOfVisit(rig, front);
  // They are 400 KB, and their FMDs 15.
  assert.ok(bytes < 80_000, `the site sent ${bytes} bytes`);
});

test("a page that no neighbour has comes whole from a holder that the node names", async (rig) => {
  const [, second, third] = pages;
  await ordinarySite(rig);
  await seed(rig);
  for (let i = 0; i < 3; i++) await saved(await arrive(rig, { url: rig.origin.url + third }), 6);
  const tab = await arrive(rig, { url: rig.origin.url + third });
  await eventually("it has three neighbours", async () => (await tab.stats()).channels === 3);
  // The new page can open no channel of its own.
  await tab.addInitScript("delete window.RTCPeerConnection");
  const files = [second, ...picturesOf(second)];
  assert.deepEqual(sourcesOf(await follow(tab, second), files), ["peer", "peer", "peer", "peer"]);
});

test("a sender that has finished its part helps with that of one which cannot be reached", async (rig) => {
  const front = await gallery(rig, 600);
  const unreachable = await rig.visit({ url: front.url, ready: false, consent: false });
  await saved(unreachable, 1 + pictures.length);
  await unreachable.evaluate("window.RTCPeerConnection = () => {}");
  const { bytes } = await costOfVisit(rig, front);
  assert.ok(bytes < 48_000, `the site sent ${bytes} bytes`);
});

test("a third party that has been shareable gets one request for each object, even from a newcomer", async (rig) => {
  await rig.site();
  const body = randomBytes(50_000);
  const paths = [1, 2, 3, 4, 5, 6].map((n) => `/${n}`);
  for (const path of paths) {
    rig.thirdParty.files[path] = (request, response) =>
      send(request, response, body, { "access-control-allow-origin": "*" });
    const tab = await rig.visit();
    await expectRead(tab, rig.thirdParty.url + path, body);
    await listed(tab, rig.thirdParty.url + path);
    await tab.close();
  }
  assert.deepEqual(paths.map(rig.thirdParty.count), [2, 2, 2, 1, 1, 1]);
});
