// The limits of docs/limits.md that the reader enforces, each at its number and just beyond.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before } from "node:test";
import { fileURLToPath } from "node:url";
import { send, test } from "./rig.js";

const modules = mkdtempSync(join(tmpdir(), "crowdcache-"));
before(() => {
  const flags = ["--noEmit", "false", "--rewriteRelativeImportExtensions", "--outDir", modules];
  execFileSync("node_modules/.bin/tsc", flags, { cwd: fileURLToPath(new URL("..", import.meta.url)) });
});
after(() => rmSync(modules, { recursive: true, force: true }));

/** Puts a reader together that has one sharing tab and no node. Its clock stands still, and any signature holds. */
async function assemble() {
  Object.assign(window, { FRONT: false, IN_PAGE: true });
  window.parts = await import("/reader/parts.js");
  const { parseSite } = await import("/format/site.js");
  const keys = [`ed25519:${btoa("k".repeat(32))}`];
  const file = { site: "test", keys, waitMs: 600_000, routes: [{ match: `${origin}/*` }] };
  parts.configure(parseSite(JSON.stringify(file)), { uploadBytes: 1e6 });
  parts.assemble();
  const { checks, clock, copies, node, purges, site, tabs } = parts;
  clock.set(1e12);
  clock.now = () => 1e12;
  checks.verify = copies.genuine = async () => true;
  node.tell = async () => {};
  const tab = { allowed: { uploads: true }, tell() {} };
  Object.defineProperties(tabs, { all: { value: [tab] }, host: { value: tab } });

  window.catchUp = () => purges.hear({ purges: [] }, true);
  window.keyOf = (i) => String(i).padStart(8, "0").repeat(4);
  window.fmdOf = (key, length) => ({ key, length, made: 1, expires: 2e12, headers: [], ids: [], signer: site.keys[0] });

  /** Has the store hold every key, with a body of the length that `lengthOf` gives. */
  window.holdAll = (lengthOf) => {
    parts.store.get = async (key) => ({ fmd: fmdOf(key, lengthOf(key)), serves: 1 });
    parts.store.has = async () => true;
  };

  /** Resolves to the lengths of the files that a neighbour is sent for a page, or to the refusal. */
  window.sent = async (page) => {
    const lengths = [];
    const reply = async ({ listing }) => listing && lengths.push(listing.fmd.length);
    const served = parts.uploads.serve("neighbour", { type: "requestPage", page, except: "", part: 0 }, reply);
    return served.then(
      () => lengths,
      (error) => error.message,
    );
  };

  /** Gives the reader one neighbour, which sends files of these lengths for any page. Returns the pages asked for. */
  window.neighbourSends = (lengths) => {
    const asked = [];
    const ask = async ({ page }, _, read) => {
      asked.push(page);
      const fmds = lengths.map((length, i) => fmdOf(keyOf(i), length));
      const replies = [
        { type: "page", keys: fmds.map(({ key }) => key) },
        ...fmds.map((fmd) => ({ type: "replyFmd", listing: { fmd, body: [] }, following: 0 })),
        { type: "ack" },
      ];
      return read(async () => replies.shift());
    };
    Object.defineProperty(parts.neighbours, "open", { value: [{ id: "neighbour" }], configurable: true });
    Object.assign(parts.neighbours, { reach: async () => ({ ask }), sendersOf: async () => [], blame() {} });
    return asked;
  };
}

async function withReader(rig) {
  const script = (request, response) =>
    send(request, response, readFileSync(join(modules, request.url)), { "content-type": "text/javascript" });
  const server = await rig.server(new Proxy({}, { get: (_, path) => (path.endsWith(".js") ? script : "blank") }));
  const page = await rig.visit({ url: server.url, ready: false });
  await page.evaluate(assemble);
  return page;
}

test("a link queues its own requests beyond 128, and closes at the other side's 257th", async (rig) => {
  const page = await withReader(rig);
  const result = await page.evaluate(async () => {
    const { Link } = await import("/swarm/link.js");
    const { encode } = await import("/format/wire.js");
    const { toBytes, varint } = await import("/format/bytes.js");
    const [request, reply] = [1, 2];
    const packet = (op, id) => Uint8Array.of(op, ...toBytes(varint(id)), ...encode({ type: "ack" }));
    const nextTask = () => new Promise((resolve) => setTimeout(resolve));
    let [asked, served] = [0, 0];
    const conn = { send: async () => void asked++, close() {} };
    const link = new Link(conn, () => new Promise(() => served++));

    for (let i = 0; i < 130; i++) link.call({ type: "ack" }, "ack", 600_000).catch(() => {});
    await nextTask();
    const atOnce = asked;
    conn.onpacket(packet(reply, 1));
    await nextTask();
    const afterOneReply = asked;

    for (let id = 0; id < 256; id++) conn.onpacket(packet(request, id));
    const openAtLimit = link.open;
    conn.onpacket(packet(request, 256));
    return { atOnce, afterOneReply, served, openAtLimit, openBeyond: link.open };
  });
  assert.deepEqual(result, { atOnce: 128, afterOneReply: 129, served: 256, openAtLimit: true, openBeyond: false });
});

test("a chunk beyond the day's allowance is refused as busy, until the next day", async (rig) => {
  const page = await withReader(rig);
  const outcomes = await page.evaluate(async () => {
    const outcomes = [];
    for (const [day, length] of [
      [0, 1e6 - 1],
      [0, 1],
      [0, 1],
      [1, 1e6],
    ]) {
      parts.clock.now = () => 1e12 + day * 24 * 3600_000;
      const sending = parts.uploads.sendChunk(new Uint8Array(length), undefined, async () => outcomes.push("sent"));
      await sending.catch((error) => outcomes.push(error.message));
    }
    return outcomes;
  });
  assert.deepEqual(outcomes, ["sent", "sent", "busy", "sent"]);
});

test("a neighbour is sent 256 files of a page, of up to 2 MB each and 8 MB in all", async (rig) => {
  const page = await withReader(rig);
  const [many, long, heavy] = await page.evaluate(async () => {
    await catchUp();
    const sentOf = async (lengths) => {
      const [url, ...used] = lengths.map((_, i) => `${origin}/${i}`);
      const key = await parts.pages.loaded(url, used);
      holdAll((one) => lengths[parts.pages.listOf(key).indexOf(one)]);
      return sent(key);
    };
    return [await sentOf(Array(257).fill(1)), await sentOf([2e6 + 1, 2e6]), await sentOf([2e6, 2e6, 2e6, 2e6, 1])];
  });
  assert.deepEqual([many.length, long, heavy], [256, [2e6], [2e6, 2e6, 2e6, 2e6]]);
});

test("a browser takes 256 files of a page, of up to 2 MB each and 8 MB in all", async (rig) => {
  const page = await withReader(rig);
  const taken = await page.evaluate(async () => {
    await catchUp();
    const pages = [Array(256).fill(1), Array(257).fill(1), [2e6, 2e6 + 1], [2e6, 2e6, 2e6, 2e6, 1]];
    const taken = [];
    for (const [i, lengths] of pages.entries()) {
      neighbourSends(lengths);
      const run = await parts.pages.open(`${origin}/${i}`);
      await run.done;
      taken.push(run.bytes);
    }
    return taken;
  });
  assert.deepEqual(taken, [256, 0, 2e6, 8e6]);
});

test("pointing at links downloads 8 MB, and more only for a page that is opened or after one has loaded", async (rig) => {
  const page = await withReader(rig);
  const asked = await page.evaluate(async () => {
    await catchUp();
    const { pages } = parts;
    const asks = async (lengths, act) => {
      const asked = neighbourSends(lengths);
      await act();
      return asked.length > 0;
    };
    const hover = (path, lengths) => asks(lengths, () => pages.hover(origin + path));
    return {
      first: await hover("/a", [2e6, 2e6, 2e6, 2e6 - 1]),
      lastByte: await hover("/b", [1]),
      beyond: await hover("/c", [1]),
      opened: await asks([1], async () => (await pages.open(`${origin}/c`)).done),
      afterLoad: await pages.loaded(`${origin}/c`, []).then(() => hover("/d", [1])),
    };
  });
  assert.deepEqual(asked, { first: true, lastByte: true, beyond: false, opened: true, afterLoad: true });
});

test("a browser sends the last 8 pages that it loaded, and refuses older ones", async (rig) => {
  const page = await withReader(rig);
  const answers = await page.evaluate(async () => {
    await catchUp();
    holdAll(() => 1);
    const keys = [];
    for (let i = 0; i < 9; i++) keys.push(await parts.pages.loaded(`${origin}/${i}`, []));
    return Promise.all(keys.map(sent));
  });
  assert.deepEqual(answers, ["unknown", ...Array(8).fill([1])]);
});

test("a browser asks for 32 purges and later 256, remembers 1,024, and doubts copies from before those", async (rig) => {
  const page = await withReader(rig);
  const result = await page.evaluate(async () => {
    const { purges, site } = parts;
    const purge = (i) => ({ target: keyOf(i), at: 1000 + i, signer: site.keys[0], signature: "" });
    const first = purges.request().most;
    await purges.hear({ purges: Array.from({ length: 1024 }, (_, i) => purge(i)).reverse() }, true);
    const later = purges.request().most;

    const [old, young] = [1000, 1001].map((made) => ({ ...fmdOf(keyOf(9999), 1), made }));
    const atLimit = purges.doubts(old);
    await purges.hear({ purges: [purge(1024)] }, false);
    const beyond = [purges.doubts(old), purges.doubts(young)];
    purges.clear(old);
    return { first, later, atLimit, beyond, confirmed: purges.doubts(old) };
  });
  assert.deepEqual(result, { first: 32, later: 256, atLimit: false, beyond: [true, false], confirmed: false });
});
