import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { clearHttpCache, eventually, expectRead, listed, read, send, sha256, stored, test } from "./rig.js";

const body = randomBytes(200_000);

async function reload(page) {
  await clearHttpCache(page);
  await page.reload();
  assert.ok(await page.evaluate(() => crowdcache.ready));
}

test("copies persist across a reload, within their cap", async (rig) => {
  await rig.site({ tag: 'data-cache-mb="1"' });
  const page = await rig.visit();
  for (let i = 0; i < 8; i++) {
    rig.origin.files[`/c/${i}`] = randomBytes(200_000);
    await read(page, `/c/${i}`);
    await listed(page, `/c/${i}`);
  }
  const last = `c${sha256(rig.origin.files["/c/7"].subarray(0, 40_960))}`;
  await eventually("the last is saved", async () => (await stored(page)).some(([name]) => name === last));
  const size = (await stored(page)).reduce((sum, [, length]) => sum + length, 0);
  assert.ok(size > 600_000 && size <= 1e6, `${size} bytes are stored`);
  await reload(page);
  await expectRead(page, "/c/7", rig.origin.files["/c/7"], /detail=local/);
  await expectRead(page, "/c/0", rig.origin.files["/c/0"], /detail=node/);
});

for (const [name, spoil] of Object.entries({
  "a full quota": async (page, origin) => {
    const cdp = await page.context().newCDPSession(page);
    await cdp.send("Storage.overrideQuotaForOrigin", { origin, quotaSize: 1000 });
  },
  "denied storage": (page) =>
    page.context().addInitScript("indexedDB.open = () => { throw new DOMException('', 'SecurityError'); }"),
  "a later release's database": (page) =>
    page.evaluate(() =>
      new Promise((resolve) => Object.assign(indexedDB.open("crowdcache", 99), { onsuccess: resolve })).then(() => {}),
    ),
})) {
  test(`${name} loses only the cache`, async (rig) => {
    await rig.site();
    Object.assign(rig.origin.files, { "/c/a": body, "/blank": "blank" });
    const blank = await rig.visit({ url: `${rig.origin.url}/blank`, ready: false });
    await spoil(blank, rig.origin.url);
    const page = await rig.holder("/c/a", { context: blank.context() });
    await eventually("the console says why", () =>
      page.warnings.some((text) => text.includes("storage is full or denied")),
    );
    const other = await rig.visit();
    await expectRead(other, "/c/a", body, /detail=peer/);
    await other.close();
    await reload(page);
    await expectRead(page, "/c/a", body, /detail=node/);
  });
}

test("a wrong clock neither turns the swarm off nor revives what has expired", async (rig) => {
  await rig.site();
  let version = 0;
  rig.origin.files["/c/a"] = body;
  rig.origin.files["/c/brief"] = (request, response) =>
    send(request, response, `v${version}`, { "cache-control": "max-age=4" });
  await rig.holder("/c/a");
  const year = 365 * 24 * 3600 * 1000;
  const skewed = (ms) => ({
    init: `self.skew = ${ms}; { const Real = Date; self.Date = class extends Real {
      constructor(...args) { super(...(args.length ? args : [Real.now() + skew])); }
      static now() { return Real.now() + skew; } }; }`,
  });
  const [ahead, behind] = [await rig.visit(skewed(year)), await rig.visit(skewed(-year))];
  for (const page of [ahead, behind]) await expectRead(page, "/c/a", body, /detail=peer/);

  await read(behind, "/c/brief");
  await listed(behind, "/c/brief");
  await behind.evaluate((ms) => Object.assign(self, { skew: ms }) && true, -2 * year);
  version++;
  await sleep(4100);
  await expectRead(behind, "/c/brief", "v1", /^fwd=stale/);
});
