import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { binary, eventually, receivedOverWebRtc, test } from "./rig.js";

const items = 12;

async function startDemo(rig) {
  const demo = rig.spawn(binary, ["demo"]);
  const url = await eventually("the demo prints its URL", () => demo.output.match(/^http\S+/m)?.[0]);
  return { url, requests: async () => (await fetch(`${url}requests`)).json() };
}

const loaded = (frame) => frame.waitForSelector("body.loaded", { timeout: 60_000 });

test("twelve visitors load the demo from each other", async (rig, t) => {
  const { url, requests } = await startDemo(rig);
  const pages = [];
  for (let i = 0; i < 12; i++) {
    pages.push(await rig.visit({ url, consent: false }));
    await loaded(pages[i]);
    assert.equal(await pages[i].locator(".badge:not(:empty)").count(), items);
  }

  const counts = await requests();
  assert.equal(Object.keys(counts).length, items);
  for (const [path, count] of Object.entries(counts)) assert.ok(count <= 2, `${path} was fetched ${count} times`);

  // The one object under 4 KB travels with its FMD, and counts against the share.
  let [fromBrowsers, all, overWebRtc] = [0, 0, 0];
  for (const page of pages.slice(1)) {
    const { bytes } = await page.stats();
    fromBrowsers += bytes.peer;
    all += bytes.peer + bytes.node + bytes.origin + bytes.local;
    overWebRtc += await receivedOverWebRtc(page);
  }
  t.diagnostic(`of ${all} bytes, ${fromBrowsers} came from browsers; getStats counts ${overWebRtc}`);
  t.diagnostic(`the origins saw ${JSON.stringify(counts)}`);
  assert.ok(fromBrowsers >= 0.8 * all);
  assert.ok(overWebRtc >= fromBrowsers);
});

for (const [name, viewport] of Object.entries({
  desktop: { width: 1280, height: 800 },
  phone: { width: 375, height: 740 },
})) {
  test(`the demo's button adds a visitor who loads from the first, on a ${name}`, async (rig) => {
    const { url, requests } = await startDemo(rig);
    const page = await rig.visit({ url, consent: false, context: await rig.context({ viewport }) });
    await loaded(page);
    await eventually("the witness has fetched too", async () => (await requests())["/widget.js"] === 2);
    const shoot = (suffix) =>
      page.screenshot({
        path: fileURLToPath(new URL(`screenshots/${name}${suffix}.png`, import.meta.url)),
        fullPage: true,
      });
    await eventually("it shows its totals", async () => !/origin 0 kB/.test(await page.textContent("#totals")));
    await shoot("-alone");

    await page.click("#add");
    const frame = await (await page.waitForSelector("iframe")).contentFrame();
    await loaded(frame);
    assert.equal(await frame.locator(".badge.origin").count(), 0);
    assert.ok((await frame.locator(".badge.peer").count()) > 0);
    await eventually("the totals show it", async () => /uploaded [1-9]/.test(await page.textContent("#totals")));
    await eventually("on both sides", async () => /another visitor [1-9]/.test(await frame.textContent("#totals")));
    const total = Object.values(await requests()).reduce((a, b) => a + b);
    const shown = async (id) => Number(await page.textContent(id));
    assert.equal((await shown("#origin-requests")) + (await shown("#third-party-requests")), total);
    assert.ok(
      await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth),
      "the page scrolls sideways",
    );
    await shoot("");
  });
}
