// What browsers do to tabs and workers: freeze them, stop them, and refuse them connections.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { firefox } from "./browsers.js";
import { eventually, expectRead, listed, read, saved, send, shareable, test } from "./rig.js";

const body = randomBytes(100_000);
const html = (text) => (request, response) => send(request, response, text, { "content-type": "text/html" });

test("when the tab that has the channels is frozen, another takes over", async (rig) => {
  await rig.site({ sw: true });
  Object.assign(rig.origin.files, { "/c/a": body, "/c/b": body.subarray(1) });
  const holder = await rig.holder("/c/a");
  await read(holder, "/c/b");
  await listed(holder, "/c/b");
  const older = await rig.visit();
  const newer = await rig.visit({ context: older.context() });
  await older.evaluate(() => document.dispatchEvent(new Event("freeze")));
  await older.evaluate(() => document.dispatchEvent(new Event("resume")));
  await newer.evaluate(() => document.dispatchEvent(new Event("freeze")));
  const cdp = await newer.context().newCDPSession(newer);
  await cdp.send("Debugger.enable");
  await cdp.send("Debugger.pause");
  await expectRead(older, "/c/a", body, /detail=peer/, { plain: true });

  await cdp.send("Debugger.disable");
  await newer.evaluate(() => document.dispatchEvent(new Event("resume")));
  await older.close();
  await eventually("it is back", async () => (await newer.stats()).channels > 0);
  await expectRead(newer, "/c/b", body.subarray(1), /detail=peer/, { plain: true });
});

test("a stopped worker answers a navigation from its copy, and an early frame holds up no image", async (rig) => {
  await rig.site({ sw: true });
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>`;
  Object.assign(rig.origin.files, {
    "/c/page": html(`${rig.page}<iframe src="/c/hangs"></iframe><img src="/c/a.svg">`),
    "/c/a.svg": (request, response) => send(request, response, svg, { "content-type": "image/svg+xml" }),
    "/c/hangs": () => {},
  });
  const page = await rig.holder("/c/page");
  await saved(page, 1);
  await eventually("it has saved its settings", async () => (await settings(page)).includes("config"));
  const cdp = await page.context().newCDPSession(page);
  await cdp.send("ServiceWorker.enable");
  await page.goto("about:blank");
  await cdp.send("ServiceWorker.stopAllWorkers");

  const response = await page.goto(`${rig.origin.url}/c/page`, { waitUntil: "commit" });
  assert.equal(response.headers()["cache-status"], "crowdcache; hit; detail=local");
  await page.waitForFunction(() => document.images[0]?.naturalWidth === 7);
});

const settings = (page) =>
  page.evaluate(async () => {
    const result = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const db = await result(indexedDB.open("crowdcache"));
    return result(db.transaction("settings").objectStore("settings").getAllKeys()).finally(() => db.close());
  });

test("a holder that can make no more connections withdraws", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/a"] = body;
  const holder = await rig.holder("/c/a");
  const made = await holder.evaluate(() => {
    try {
      while (connections.length < 1000) new RTCPeerConnection().close();
    } catch {
      // The rig keeps every one from being collected.
    }
    return connections.length;
  });
  assert.equal(made, 500);
  const first = await rig.visit();
  await expectRead(first, "/c/a", body, /^hit; detail=node/, { plain: true });
  await first.context().close();

  await eventually("the node names it to no newcomer", async () => {
    const page = await rig.visit();
    await expectRead(page, "/c/a", body, /^hit/, { plain: true });
    const calls = await page.evaluate(() => connections.length);
    await page.context().close();
    return calls === 0;
  });
});

// Firefox stops a worker 60 s after its last event. Here that is 13 s, which is just over the time between pings.
test("in Firefox a body completes that takes longer than an idle worker lives", async (rig) => {
  await rig.site({ sw: true });
  const [parts, part] = [18, "x".repeat(999).concat("\n")];
  const slow = (type) => async (_, response) => {
    response.writeHead(200, { ...shareable, "content-type": type });
    for (let i = 0; i < parts; i++) {
      response.write(part);
      await sleep(1000);
    }
    response.end();
  };
  Object.assign(rig.origin.files, {
    "/c/slow": slow("text/plain"),
    "/c/opened.txt": slow("text/plain"),
    "/unrouted.txt": slow("text/plain"),
  });
  const prefs = { "dom.serviceWorkers.idle_timeout": 12_000, "dom.serviceWorkers.idle_extended_timeout": 1000 };
  const inFirefox = async (read) => {
    const browser = await firefox(rig, prefs);
    await browser.goto(rig.origin.url);
    assert.ok(await browser.evaluate(() => crowdcache.consent(true) && crowdcache.ready));
    return read(browser);
  };
  const open = (path) => async (browser) => {
    await browser.goto(rig.origin.url + path);
    return browser.evaluate(() => document.body.textContent.length);
  };
  const fetched = (browser) => browser.evaluate(async () => (await (await fetch("/c/slow")).text()).length);
  const lengths = await Promise.all([fetched, open("/c/opened.txt"), open("/unrouted.txt")].map(inFirefox));
  assert.deepEqual(lengths, Array(3).fill(parts * part.length));
});
