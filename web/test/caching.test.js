import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually, expectRead, listed, read, saved, send, test } from "./rig.js";

for (const plain of [false, true]) {
  test(`a visitor sees its own write, made by ${plain ? "plain fetch" : "crowdcache.fetch"}`, async (rig) => {
    await rig.site({ sw: plain });
    let [text, finish] = ["old"];
    rig.origin.files["/c/a"] = (request, response) => {
      if (request.method === "GET") return send(request, response, text);
      finish = () => {
        text = "new";
        response.writeHead(204).end();
      };
    };
    await rig.holder("/c/a");
    const writer = await rig.visit();
    await expectRead(writer, "/c/a", "old", /^hit/, { plain });
    const written = read(writer, "/c/a", { method: "PUT", headers: { "content-type": "application/json" }, plain });
    await eventually("the write has begun", () => finish);
    await expectRead(writer, "/c/a", "old", undefined, { plain });
    finish();
    await written;
    await expectRead(writer, "/c/a", "new", /detail=invalidated/, { plain });
  });
}

test("a stale copy stands in for a failing origin only where it may", async (rig) => {
  await rig.site();
  let failing = false;
  for (const [path, control] of [
    ["/c/may", "max-age=4, stale-if-error=600"],
    ["/c/may-not", "max-age=4, stale-if-error=600, must-revalidate"],
  ]) {
    const headers = { "cache-control": "max-age=0", "cdn-cache-control": control };
    rig.origin.files[path] = (request, response) =>
      failing ? response.writeHead(503).end("down") : send(request, response, "copy", headers);
  }
  const page = await rig.holder("/c/may");
  await read(page, "/c/may-not");
  await listed(page, "/c/may-not");
  failing = true;
  await sleep(5000);
  await expectRead(page, "/c/may", "copy", /^hit; detail=local; ttl=-/);
  await expectRead(page, "/c/may-not", "down", /^fwd=/);
});

test("after a reload the older copy does not come back", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = "old";
  const page = await rig.holder("/c/a");
  rig.origin.files["/c/a"] = "new";
  await expectRead(page, "/c/a", "new", undefined, { cache: "reload" });
  await expectRead(page, "/c/a", "new");
});

test("a route may cover the site file, and another may bypass the worker", async (rig) => {
  await rig.site({ sw: true });
  rig.file.routes = [{ match: `${rig.origin.url}/me/*`, bypass: true }, { match: `${rig.origin.url}/*` }];
  const svg = '<svg xmlns="http://www.w3.org/2000/svg"/>';
  Object.assign(rig.origin.files, {
    "/me/a": "mine",
    "/c/a.svg": (request, response) => send(request, response, svg, { "content-type": "image/svg+xml" }),
    "/later": (_, response) =>
      response.writeHead(200, { "content-type": "text/html" }).end(`${rig.page}<img src="/c/a.svg">`),
  });
  const page = await rig.holder("/c/a.svg");
  assert.equal((await read(page, "/me/a", { plain: true })).cache, undefined);
  const image = page.waitForResponse("**/c/a.svg");
  await page.goto(`${rig.origin.url}/later`);
  assert.match((await image).headers()["cache-status"], /hit/);
});

test("without a service worker, a write still counts after the page has gone at once", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = "old";
  const page = await rig.holder("/c/a");
  await saved(page, 1);
  rig.origin.files["/c/a"] = "new";
  await Promise.all([
    page.waitForEvent("load"),
    page.evaluate(() => void crowdcache.fetch("/c/a", { method: "PUT" }).then(() => location.reload())),
  ]);
  await expectRead(page, "/c/a", "new");
});

test("a write that wakes the service worker counts", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/a"] = "old";
  const page = await rig.holder("/c/a");
  await saved(page, 1);
  const cdp = await page.context().newCDPSession(page);
  await cdp.send("ServiceWorker.enable");
  await cdp.send("ServiceWorker.stopAllWorkers");
  rig.origin.files["/c/a"] = "new";
  await read(page, "/c/a", { method: "DELETE", plain: true });
  await eventually("the copy is void", async () => (await read(page, "/c/a", { plain: true })).text === "new");
});
