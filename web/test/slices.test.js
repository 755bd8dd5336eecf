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
