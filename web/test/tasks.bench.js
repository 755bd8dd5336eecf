import { randomBytes } from "node:crypto";
import { listed, test } from "./rig.js";

/** Counts main-thread tasks over 50 ms, which is what the browser calls long. */
function observe() {
  window.long = [];
  new PerformanceObserver((list) => long.push(...list.getEntries().map(({ duration }) => duration))).observe({
    type: "longtask",
  });
}

/** Reads a body and drops it, so that the page itself does no work. Returns the milliseconds taken. */
const drain = (page, path) =>
  page.evaluate(async (path) => {
    const start = performance.now();
    await (await (window.crowdcache?.fetch ?? fetch)(path)).body.pipeTo(new WritableStream());
    return Math.round(performance.now() - start);
  }, path);

test("long main-thread tasks, with the shim and without", async (rig, t) => {
  await rig.site();
  Object.assign(rig.origin.files, {
    "/c/small": randomBytes(100_000),
    "/c/large": randomBytes(20_000_000),
    "/blank": "blank",
  });
  const holder = await rig.visit({ init: observe });
  for (const path of ["/c/small", "/c/large"]) {
    await drain(holder, path);
    await listed(holder, path);
  }
  for (let run = 0; run < 3; run++) {
    for (const [name, options] of Object.entries({
      without: { url: `${rig.origin.url}/blank`, ready: false },
      with: {},
    })) {
      const page = await rig.visit({ init: observe, ...options });
      const ready = await page.evaluate(() => Math.round(performance.now()));
      const [small, large] = [await drain(page, "/c/small"), await drain(page, "/c/large")];
      const peer = name === "with" ? `, ${(await page.stats()).bytes.peer} B from the holder` : "";
      const long = await page.evaluate(() => long);
      t.diagnostic(
        `${name}: long tasks [${long}]; ready at ${ready} ms, 100 KB in ${small} ms, 20 MB in ${large} ms${peer}`,
      );
      await page.close();
    }
  }
  t.diagnostic(`the holder, fetching and serving all that: long tasks [${await holder.evaluate(() => long)}]`);
});
