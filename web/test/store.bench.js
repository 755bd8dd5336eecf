// How long a service worker that has been stopped takes to answer from its store, by the store's size.

import assert from "node:assert/strict";
import { saved, test } from "./rig.js";

const rounds = 15;

/** Returns a tab whose store has some copies of 10 KB, each read through the shim. */
async function filled(rig, count) {
  const tab = await rig.visit();
  await tab.evaluate(async (count) => {
    let next = 0;
    const lane = async () => {
      while (next < count) await (await fetch(`/c/${next++}`)).arrayBuffer();
    };
    await Promise.all(Array.from({ length: 16 }, lane));
  }, count);
  await saved(tab, count);
  const cdp = await tab.context().newCDPSession(tab);
  await cdp.send("ServiceWorker.enable");
  return Object.assign(tab, { cdp });
}

async function coldHit(tab, path) {
  await tab.waitForTimeout(1000);
  await tab.cdp.send("ServiceWorker.stopAllWorkers");
  const [ms, cache] = await tab.evaluate(async (path) => {
    const start = performance.now();
    const response = await fetch(path);
    await response.arrayBuffer();
    return [performance.now() - start, response.headers.get("cache-status")];
  }, path);
  assert.equal(cache, "crowdcache; hit; detail=local");
  return ms;
}

test("opening a store of 5,000 copies, and one of 50", async (rig, t) => {
  await rig.site({ sw: true, witness: false, route: { trust: "members" } });
  for (let i = 0; i < 5000; i++) {
    rig.origin.files[`/c/${i}`] = String(i).padEnd(10_000);
    await (await fetch(`${rig.nodes[0].gateway}/c/${i}`)).arrayBuffer();
  }
  const tabs = [await filled(rig, 50), await filled(rig, 5000)];
  const times = [[], []];
  for (let round = 0; round < rounds; round++) {
    for (const [i, tab] of tabs.entries()) times[i].push(await coldHit(tab, `/c/${round}`));
  }
  const [small, large] = times.map((all) => all.toSorted((a, b) => a - b)[rounds >> 1]);
  t.diagnostic(
    `50 copies: ${small.toFixed(1)} ms; 5,000 copies: ${large.toFixed(1)} ms; ratio ${(large / small).toFixed(2)}`,
  );
});
