// How far the crowd scenario's visitors agree with real Chromiums, in the bytes that the site sends
// and the messages that its node gets. Both read the same page, at the same steady pace.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { startFront } from "../../web/test/front.js";
import { binary, metric, test } from "../../web/test/rig.js";
import { meter } from "./meter.js";
import { serve } from "./origin.js";
import * as sites from "./sites.js";
import { arrive, expectWhole } from "./visitor.js";

const tolerance = 0.15;
const rttMs = 40;
const gapMs = 4000;
/** Four earlier visitors are there when each comes. */
const stayMs = 17_000;
/** The first visitors make the crowd, and the next are measured. */
const [settling, measured] = [6, 10];

test("emulated visitors cost the site what real ones do", async (rig, t) => {
  const site = sites.median();
  const app = await serve(rig, site.read);
  const real = await realCost(rig, site, app);
  const emulated = await emulatedCost(app + site.pages[0]);
  for (const figure of ["bytes", "messages"]) {
    const ratio = emulated[figure] / real[figure];
    t.diagnostic(`${figure} a visit: real ${real[figure]}, emulated ${emulated[figure]}, ratio ${ratio.toFixed(2)}`);
  }
  for (const figure of ["bytes", "messages"]) assert.ok(Math.abs(emulated[figure] / real[figure] - 1) <= tolerance);
});

/** Resolves to what the site's totals grow by for each visit, once the crowd is steady. */
async function realCost(rig, site, app) {
  const link = await meter(rig, { rttMs });
  const front = await startFront(rig, app, { url: link.url, surge: "always" });
  link.target = front.gateway;
  const visit = async () => {
    const tab = await arrive(rig, { secure: [link.url] });
    await tab.goto(link.url + site.pages[0]);
    await tab.waitForFunction((count) => window.ran?.length === count, site.scripts.length);
    await sleep(stayMs);
    await expectWhole(tab, site.scripts);
    await tab.context().close();
  };

  const [visits, totals] = [[], []];
  for (let i = 0; i <= settling + measured; i++) {
    totals.push({ bytes: link.bytes, messages: await metric(front, "crowdcache_browser_requests_total") });
    visits.push(visit());
    await sleep(gapMs);
  }
  await Promise.all(visits);
  const each = (figure) => (totals[settling + measured][figure] - totals[settling][figure]) / measured;
  return { bytes: each("bytes"), messages: each("messages") };
}

/** The same, as the difference between two runs. The meter sees no packet headers, so those are left out. */
async function emulatedCost(url) {
  const totals = async (visits) => {
    const { stdout } = await promisify(execFile)(binary, [
      ...["emulate", "--scenario", "crowd", "--json", "--variants", "front", "--surge", "always", "--url", url],
      ...["--visits", visits, "--rate", 1000 / gapMs, "--steady", "--stay", `${stayMs}ms`, "--linger", "0s"],
      ...["--pages", 1, "--no-upload", 0, "--unreachable", 0, "--rtt", `${rttMs}ms`, "--visitor-up", "100Mbit"],
    ]);
    const { front } = JSON.parse(stdout).variants;
    return { bytes: visits * front.payloadBytesPerVisit, messages: visits * front.nodeMessagesPerVisit };
  };
  const [few, more] = [await totals(settling), await totals(settling + measured)];
  const each = (figure) => Math.round((10 * (more[figure] - few[figure])) / measured) / 10;
  return { bytes: each("bytes"), messages: each("messages") };
}
