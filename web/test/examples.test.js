import assert from "node:assert/strict";
import { chromium, firefox } from "./browsers.js";
import { arrive, examples, laterVisit, site, startExamples, statusOf } from "./examples.js";
import { eventually, test } from "./rig.js";

test("the examples work without the shim", async (rig) => {
  await startExamples(rig, "-plain");
  for (const [, path, loaded] of Object.values(examples)) {
    const page = await chromium(rig);
    await page.goto(site + path);
    assert.equal(await statusOf(page), loaded);
  }
});

for (const [browser, open] of Object.entries({ Chromium: chromium, Firefox: firefox })) {
  for (const name of Object.keys(examples)) {
    test(`in ${browser}, a later visitor has the ${name} from other browsers`, async (rig, t) => {
      const { peer, node, origin } = await laterVisit(rig, name, open);
      const report = `${peer} B from browsers, ${node} from the node, ${origin} from the origins`;
      t.diagnostic(report);
      assert.ok(peer >= 0.9 * (peer + node + origin), report);
    });
  }
}

for (const withNode of [true, false]) {
  test(`the app works offline, ${withNode ? "with" : "without"} a node before`, async (rig) => {
    const servers = await startExamples(rig, ...(withNode ? [] : ["-plain"]));
    const [first, next, loaded] = examples.app;
    const page = await chromium(rig);
    await (withNode ? arrive(page, first) : page.goto(site + first));
    await eventually("the worker has the page", () => page.evaluate(() => navigator.serviceWorker.controller !== null));
    await page.goto(site + next);
    assert.equal(await statusOf(page), loaded);
    await eventually("Workbox has the atlas", () =>
      page.evaluate(async () => Boolean(await caches.match("/media/atlas.pdf"))),
    );

    await servers.stop();
    const cdp = await page.context().newCDPSession(page);
    await cdp.send("Network.clearBrowserCache");
    await cdp.send("ServiceWorker.enable");
    await cdp.send("ServiceWorker.stopAllWorkers");
    await page.reload();
    assert.equal(await statusOf(page), loaded);
  });
}
