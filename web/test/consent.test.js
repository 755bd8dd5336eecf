import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { eventually, expectRead, test } from "./rig.js";

const body = randomBytes(200_000);
const made = (page) => page.evaluate(() => connections.length);

test("before consent there is no RTCPeerConnection and no upload", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = body;
  const shy = await rig.holder("/c/a", { consent: false });
  const sharing = await rig.visit();
  await expectRead(sharing, "/c/a", body, /detail=node/);
  const shyReader = await rig.visit({ consent: false });
  await expectRead(shyReader, "/c/a", body, /detail=node/);
  for (const page of [shy, shyReader])
    assert.deepEqual([await made(page), (await page.stats()).bytes.uploaded], [0, 0]);

  // Consent lists what it has, is remembered, and can be withdrawn.
  await sharing.close();
  await shy.evaluate(() => crowdcache.consent(true));
  await expectRead(await rig.visit(), "/c/a", body, /detail=peer/);
  const tab = await rig.visit({ context: shy.context(), consent: false });
  assert.equal(await tab.evaluate(() => crowdcache.consent()), true);
  await tab.evaluate(() => crowdcache.consent(false));
  await eventually("its channels are closed", () =>
    shy.evaluate(() => connections.every((pc) => pc.connectionState === "closed")),
  );
});

for (const [name, connection, tag] of [
  ["Save-Data", { saveData: true }, ""],
  ["a cellular connection", { type: "cellular" }, ""],
  ["download-only mode", {}, 'data-upload-mb="0"'],
]) {
  test(`nothing is uploaded under ${name}`, async (rig) => {
    await rig.site({ tag });
    rig.origin.files["/c/a"] = body;
    const init = (value) => Object.defineProperty(navigator, "connection", { value });
    const holder = await rig.holder("/c/a", { init, arg: connection });
    await expectRead(await rig.visit(), "/c/a", body, /detail=node/);
    assert.equal((await holder.stats()).bytes.uploaded, 0);
  });
}

test("the upload cap holds, across a reload", async (rig) => {
  await rig.site({ tag: 'data-upload-mb="0.1"' });
  const second = randomBytes(50_000);
  Object.assign(rig.origin.files, { "/c/a": body, "/c/b": second });
  const holder = await rig.holder("/c/a");
  const page = await rig.visit();
  await expectRead(page, "/c/a", body, /^hit/);
  assert.equal((await holder.stats()).bytes.uploaded, 2 * 40_960);

  await holder.close();
  const again = await rig.holder("/c/b", { context: holder.context() });
  await expectRead(page, "/c/b", second, /detail=node/);
  assert.equal((await again.stats()).bytes.uploaded, 0);
});
