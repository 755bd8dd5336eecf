// Large files, and origins that fail.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { eventually, expectRead, listed, read, send, sha256, test } from "./rig.js";

const slice = 32 * 40 * 1024;
const range = (from, to) => ({ plain: true, headers: { range: `bytes=${from}-${to - 1}` } });

/** Serves a file whose `body` and `etag` may be changed, and counts what it has `sent`. */
function serveFile(server, path, length, headers = {}) {
  const file = { body: randomBytes(length), etag: '"1"', sent: 0 };
  server.files[path] = (request, response) => {
    if (![undefined, file.etag].includes(request.headers["if-range"])) delete request.headers.range;
    const end = response.end.bind(response);
    response.end = (part) => {
      file.sent += part.length;
      end(part);
    };
    send(request, response, file.body, { etag: file.etag, ...headers });
  };
  return file;
}

const hasHead = (page, url) =>
  eventually("its head is listed", async () => /^hit/.test((await read(page, url, { method: "HEAD" })).cache));

for (const trust of ["signed", "members"]) {
  test(`a range of a large file costs its slices, and browsers serve those to each other: ${trust}`, async (rig) => {
    await rig.site({ sw: true, route: { trust }, witness: trust === "signed" });
    const file = serveFile(rig.origin, "/c/map", 40 * slice + 5);
    const expectRange = (page, from, to, cache) =>
      expectRead(page, "/c/map", file.body.subarray(from, to), cache, range(from, to));
    const first = await rig.visit();
    await expectRange(first, 100, 200, /^fwd=miss/);
    await hasHead(first, "/c/map");

    file.sent = 0;
    const [from, to] = [20 * slice - 10, 23 * slice + 10];
    const { status, headers } = await expectRange(first, from, to, /^hit; detail=node/);
    assert.deepEqual([status, headers["content-range"]], [206, `bytes ${from}-${to - 1}/${file.body.length}`]);
    assert.ok(!Object.keys(headers).some((name) => name.startsWith("crowdcache-")));
    await expectRange(first, 40 * slice + 1, 40 * slice + 5);
    await expectRange(first, from, to, /^hit; detail=local/);
    assert.equal(file.sent, 5 * slice + 5);

    const second = await rig.visit();
    await expectRange(second, 20 * slice, 23 * slice, /^hit; detail=peer/);
    assert.equal((await second.stats()).bytes.peer, 3 * slice);
    const viaGo = await fetch(`${rig.nodes[0].gateway}/c/map`, range(from, to));
    assert.equal(sha256(Buffer.from(await viaGo.arrayBuffer())), sha256(file.body.subarray(from, to)));
    assert.equal(file.sent, 5 * slice + 5);
  });
}

test("a whole large file comes in slices, the origin finishes it without a node, and versions never mix", async (rig) => {
  await rig.site();
  const file = serveFile(rig.origin, "/c/film", 8 * slice + 5);
  const first = await rig.visit();
  await expectRead(first, "/c/film", file.body, /^fwd=miss/);
  await hasHead(first, "/c/film");
  await expectRead(await rig.visit({ consent: false }), "/c/film", file.body, /^hit; detail=node/);

  // These two have the head and the first slice, and can get no other.
  const [lucky, unlucky] = [await rig.visit({ consent: false }), await rig.visit({ consent: false })];
  const start = { headers: { range: `bytes=0-${slice - 1}` } };
  for (const page of [lucky, unlucky]) await expectRead(page, "/c/film", file.body.subarray(0, slice), /^hit/, start);
  await rig.nodes[0].stop();
  await expectRead(lucky, "/c/film", file.body, /^hit; detail=local/);

  Object.assign(file, { body: randomBytes(file.body.length), etag: '"2"' });
  await assert.rejects(read(unlucky, "/c/film"), /Failed to fetch|holders-failed/);
  await expectRead(unlucky, "/c/film", file.body, /^fwd=/);
});

test("browsers serve each other the ranges that they have read, although those are not whole slices", async (rig) => {
  await rig.site({ sw: true });
  const file = serveFile(rig.origin, "/c/map", 8 * slice);
  const readTiles = async (page, cache) => {
    for (const from of [1000, 3 * slice + 200_000, 3 * slice + 900_000]) {
      await expectRead(page, "/c/map", file.body.subarray(from, from + 5000), cache, range(from, from + 5000));
    }
  };
  const first = await rig.visit();
  await read(first, "/c/map", range(0, 10));
  await hasHead(first, "/c/map");
  await readTiles(first, /^hit/);
  const second = await rig.visit();
  await readTiles(second, /^hit; detail=peer/);
  // The first has this slice's FMD, but not this chunk.
  await expectRead(second, "/c/map", file.body.subarray(500_000, 500_009), /detail=node/, range(500_000, 500_009));
});

test("a page that leaves a cold file for its ranges can see its length, and costs no slice", async (rig) => {
  await rig.site({ sw: true });
  const file = serveFile(rig.thirdParty, "/a.pdf", 8 * slice, { "access-control-allow-origin": "*" });
  const url = `${rig.thirdParty.url}/a.pdf`;
  const page = await rig.visit();
  const length = await page.evaluate(async (url) => {
    const response = await fetch(url);
    await response.body.cancel();
    return Number(response.headers.get("content-length"));
  }, url);
  assert.equal(length, file.body.length);
  await hasHead(page, url);
  await expectRead(page, url, file.body.subarray(0, 100), /^fwd=/, range(0, 100));
  assert.ok(!rig.thirdParty.seen.some(({ headers }) => headers["if-range"]));
});

test("a caller that cancels a body of slices costs the origin nothing more", async (rig) => {
  await rig.site({ sw: true });
  const file = serveFile(rig.origin, "/c/film", 8 * slice);
  await (await fetch(`${rig.nodes[0].gateway}/c/film`)).arrayBuffer();
  const page = await rig.visit();
  await hasHead(page, "/c/film");
  const before = rig.origin.count("/c/film");
  for (let i = 0; i < 5; i++) await page.evaluate(async () => (await fetch("/c/film")).body.cancel());
  await expectRead(page, "/c/film", file.body, /^hit/, { plain: true });
  assert.equal(rig.origin.count("/c/film"), before);
});

/** Starts a site whose third party has a map. A page can see its date if it has one, but not its ETag. */
async function siteWithMap(rig, length, dated) {
  await rig.site({ sw: true });
  const headers = {
    "access-control-allow-origin": "*",
    ...(dated && { "last-modified": new Date(1e12).toUTCString() }),
  };
  const file = serveFile(rig.thirdParty, "/map", length, headers);
  const replace = () => {
    Object.assign(file, { body: randomBytes(length), etag: '"2"' });
    if (dated) headers["last-modified"] = new Date(1.1e12).toUTCString();
  };
  const url = `${rig.thirdParty.url}/map`;
  const expectRange = (page, from, cache) =>
    expectRead(page, url, file.body.subarray(from, from + 100), cache, range(from, from + 100));
  return { url, replace, expectRange };
}

for (const dated of [true, false]) {
  const validator = dated ? "its date" : "a hidden ETag";
  test(`a page with a new index from the origin gets no tiles from an old copy, by ${validator}`, async (rig) => {
    const { url, replace, expectRange } = await siteWithMap(rig, 300_000, dated);
    await rig.holder(url);
    replace();
    const page = await rig.visit();
    // A request that may not be shared goes to the origin, and says nothing against the copies.
    const index = await read(page, url, { ...range(0, 100), cache: "no-store" });
    assert.match(index.cache, /^fwd=/);
    await expectRange(page, 200_000, /^fwd=/);
  });
}

test("a page with an old index from a copy gets an error in place of new tiles, until it starts over", async (rig) => {
  const { url, replace, expectRange } = await siteWithMap(rig, 8 * slice, true);
  const first = await rig.visit();
  await read(first, url, range(0, 100));
  await hasHead(first, url);
  const page = await rig.visit();
  await expectRange(page, 0, /^hit/);
  replace();
  for (let i = 0; i < 2; i++)
    await assert.rejects(read(page, url, range(5 * slice, 5 * slice + 100)), /Failed to fetch/);
  await expectRange(page, 0, /^fwd=/);
  await expectRange(page, 5 * slice);
});

test("a script that is stored gzipped is shared decoded among browsers, and as it is among Go peers", async (rig) => {
  await rig.site();
  const { gzipSync } = await import("node:zlib");
  const text = Buffer.from("let a;".repeat(2000));
  const headers = { "content-encoding": "gzip", "content-type": "text/javascript" };
  rig.origin.files["/c/a.js"] = (request, response) => send(request, response, gzipSync(text), headers);
  const viaGo = () => fetch(`${rig.nodes[0].gateway}/c/a.js`, { headers: { "accept-encoding": "identity" } });

  await (await viaGo()).arrayBuffer();
  await rig.holder("/c/a.js");
  await expectRead(await rig.visit(), "/c/a.js", text, /^hit/);
  assert.equal((await viaGo()).headers.get("content-encoding"), "gzip");
});

test("with staleIfError a newcomer gets the last signed copy while a third party fails", async (rig) => {
  await rig.site({ sw: true, route: { staleIfError: 600 } });
  const body = randomBytes(100_000);
  const cors = { "access-control-allow-origin": "*" };
  const urls = ["/feed", "/strict"].map((path) => rig.thirdParty.url + path);
  for (const [path, control] of [
    ["/feed", "max-age=5"],
    ["/strict", "max-age=5, must-revalidate"],
  ]) {
    rig.thirdParty.files[path] = (request, response) =>
      send(request, response, body, { ...cors, "cache-control": control });
  }
  const holder = await rig.visit();
  for (const url of urls) {
    await read(holder, url);
    await listed(holder, url);
  }
  const newcomers = [await rig.visit(), await rig.visit(), await rig.visit(), await rig.visit()];
  await eventually("it has expired", async () => /^fwd/.test((await read(holder, urls[1], { method: "HEAD" })).cache));

  const stale = /^hit; detail=(peer|node); ttl=-/;
  const down = (_, response) => response.writeHead(503, cors).end("down");
  Object.assign(rig.thirdParty.files, { "/feed": down, "/strict": down });
  const before = rig.thirdParty.count("/feed");
  await Promise.all(newcomers.slice(0, 3).map((page) => expectRead(page, urls[0], body, stale, { plain: true })));
  assert.equal(rig.thirdParty.count("/feed") - before, 1);
  assert.equal((await read(newcomers[0], urls[1])).status, 503);

  // A range is sent to the origin as it is, which by now does not answer at all.
  rig.thirdParty.close().closeAllConnections();
  await expectRead(newcomers[3], urls[0], body.subarray(5, 9), stale, range(5, 9));
});
