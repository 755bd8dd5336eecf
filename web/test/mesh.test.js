// Visitors whose nodes have all gone.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { eventually, expectRead, listed, read, send, test } from "./rig.js";

const body = randomBytes(200_000);
const channels = async (tab) => (await tab.stats()).channels;
const uploaded = async (tab) => (await tab.stats()).bytes.uploaded;

/** While a tab is closed to callers it can make no new connection. This changes only the rig's subclass. */
const setOpen = (tab, open) =>
  tab.evaluate((open) => {
    if (open) delete RTCPeerConnection.prototype.setLocalDescription;
    else RTCPeerConnection.prototype.setLocalDescription = () => Promise.reject(new Error("closed"));
  }, open);

/** Returns visitors of whom each has a channel only to the one before and the one after. The last holds /c/far. */
async function chain(rig, length, options) {
  await rig.site(options);
  const lasting = { "cache-control": "max-age=3600" };
  for (const path of ["/c/far", "/c/other"])
    rig.origin.files[path] = (request, response) => send(request, response, body, lasting);
  const tabs = [];
  for (let i = 0; i < length; i++) {
    if (i >= 2) await setOpen(tabs[i - 2], false);
    tabs.push(await rig.visit());
    if (i > 0) await eventually("it has its neighbour", async () => (await channels(tabs[i])) === 1);
  }
  for (const path of ["/c/far", "/c/other"]) {
    await read(tabs.at(-1), path);
    await listed(tabs.at(-1), path);
  }
  await rig.nodes[0].stop();
  for (const tab of tabs) await eventually("it has no node", async () => (await tab.stats()).node === null);
  return tabs;
}

for (const sw of [false, true]) {
  test(`with no node, a visitor reads from one that it had no channel to, ${sw ? "with" : "without"} a worker`, async (rig) => {
    const tabs = await chain(rig, 4, { sw });
    const [reader, ...others] = tabs;
    for (const tab of tabs) await setOpen(tab, true);
    assert.equal(await channels(reader), 1);
    const before = rig.origin.count("/c/far");

    await expectRead(reader, "/c/far", body, /^hit; detail=peer/);
    assert.equal(await channels(reader), 2);
    assert.deepEqual(await Promise.all(others.map(uploaded)), [0, 0, body.length]);
    assert.equal(rig.origin.count("/c/far"), before);

    rig.origin.files["/c/new"] = "news";
    await expectRead(reader, "/c/new", "news", /no-peers/);
  });
}

test("with no node and no way to open a channel, neighbours relay the chunks", async (rig) => {
  const [reader, between] = await chain(rig, 3);
  await expectRead(reader, "/c/far", body, /^hit; detail=peer/);
  assert.deepEqual([await channels(reader), await uploaded(between)], [1, body.length]);
});

test("with no node, a visitor who loses a neighbour is introduced to another", async (rig) => {
  const tabs = await chain(rig, 4);
  for (const tab of tabs) await setOpen(tab, true);
  const [first, second, third] = tabs;
  await first.evaluate(() => crowdcache.consent(false));
  await eventually("the second has a new neighbour", async () => (await channels(tabs[3])) === 2);
  await third.close();
  await expectRead(second, "/c/far", body, /^hit; detail=peer/);
});

test("visitors serve each other for ten minutes without news of purges, and no longer", async (rig) => {
  const [reader, holder] = await chain(rig, 2);
  const pass = (tab, minutes) =>
    tab.evaluate((minutes) => {
      const { now } = Date;
      Date.now = () => now() + minutes * 60_000;
    }, minutes);
  for (const tab of [reader, holder]) await pass(tab, 9);
  await expectRead(reader, "/c/far", body, /^hit; detail=peer/);
  await pass(holder, 2);
  await expectRead(reader, "/c/other", body, /no-peers/);
});
