// Neighbours that lie, or fall silent, while a page is pulled from them. The timeouts are `init`'s.

import assert from "node:assert/strict";
import { deflateRawSync } from "node:zlib";
import {
  arrive,
  common,
  connected,
  follow,
  holds,
  ordinarySite,
  pages,
  picture,
  picturesOf,
  seed,
  sourcesOf,
} from "./ordinary.js";
import { eventually, read, test } from "./rig.js";
import { page, replyChunk, replyFmd, tamper } from "./tamper.js";

const [first, second] = pages;
const secondPage = [second, ...picturesOf(second)];

/** A ReplyChunk's fields, with compressed data of 128 to 2,097,151 bytes. */
const deflated = (data) => [
  0x12,
  ...[0, 7].map((bits) => 128 + ((data.length >> bits) & 127)),
  data.length >> 14,
  ...data,
];

/** Blocks of 10 MB of zeros each, and none that is marked as the last. */
function endless(blocks) {
  const block = deflateRawSync(Buffer.alloc(10e6), { finishFlush: 3 });
  return deflated(Buffer.concat(Array(blocks).fill(block)));
}

for (const [lie, type, change, arg] of [
  ["a chunk that inflates without end", replyChunk, (_, bomb) => bomb, endless(3)],
  ["a compressed chunk longer than any plain one", replyChunk, (_, bomb) => bomb, endless(50)],
  [
    "another chunk than its FMD names",
    replyChunk,
    (_, other) => other,
    deflated(deflateRawSync(Buffer.alloc(40_960, "abcdefghij".repeat(99) + [...Array(200).keys()]))),
  ],
  ["an FMD that it has changed", replyFmd, (fields) => fields.map((byte, i) => (i === 52 ? byte ^ 1 : byte))],
  ["a list without what it then sends", page, (fields) => fields.slice(0, 34)],
  ["a list of too many keys", page, (fields) => Array(300).fill(fields.slice(0, 34)).flat()],
  ["a list, and then nothing", replyFmd, () => undefined],
  ["nothing at all", page, () => undefined],
]) {
  test(`a page is whole though its only neighbour sends ${lie}`, async (rig) => {
    await ordinarySite(rig);
    const liar = await seed(rig);
    const tab = await arrive(rig);
    await holds(tab, [first, ...common, ...picturesOf(first)]);
    await connected(tab);
    await tamper(liar, type, change, arg);
    const mark = rig.origin.seen.length;

    const outcomes = await follow(tab, second);
    assert.ok((await liar.evaluate(() => tampered)) > 0, "the liar was never asked");
    assert.deepEqual(sourcesOf(outcomes, picturesOf(second)), ["node", "node", "node"]);
    assert.deepEqual(rig.origin.seen.slice(mark), []);
    // It is not asked again.
    await tab.waitForTimeout(500);
    assert.equal(await tab.evaluate(() => connections.length), 0);
  });
}

test("a list of what the page does not use costs a bounded amount, and none of that is kept", async (rig) => {
  await ordinarySite(rig);
  const junk = Array.from({ length: 12 }, (_, i) => `/junk-${i}.svg`);
  for (const path of junk) rig.origin.files[path] = picture(1_500_000);
  // The liar tells its own reader that each page used all of it, ahead of the rest.
  const init = (junk) => {
    const { postMessage } = MessagePort.prototype;
    MessagePort.prototype.postMessage = function (message, transfer) {
      if (message?.type === "loaded") message.used.unshift(...junk.map((path) => location.origin + path));
      postMessage.call(this, message, transfer);
    };
  };
  const liar = await seed(rig, { init, arg: junk });
  for (const path of junk) await read(liar, path);
  await holds(liar, [first, ...common, ...picturesOf(first), ...secondPage, ...junk]);
  const tab = await arrive(rig);
  await connected(tab);

  await follow(tab, second);
  const { uploaded } = (await liar.stats()).bytes;
  // Of 18 MB, 8 may come, which compress to about half.
  assert.ok(uploaded > 700_000 && uploaded < 4_800_000, `the liar sent ${uploaded} bytes`);
  for (const path of junk) assert.notEqual((await read(tab, path, { method: "HEAD" })).cache, "hit; detail=local");
});

test("a page is whole though its neighbour leaves halfway", async (rig) => {
  await ordinarySite(rig);
  const holder = await seed(rig);
  const tab = await arrive(rig);
  await connected(tab);
  await tamper(holder, replyChunk, (fields) => (window.tampered < 3 ? fields : undefined));
  const following = follow(tab, second);
  await eventually("it has begun", () => holder.evaluate(() => tampered >= 3));
  await holder.close();
  assert.ok(sourcesOf(await following, secondPage).includes("node"));
});
