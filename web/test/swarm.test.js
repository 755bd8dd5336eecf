import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { eventually, expectRead, listed, read, receivedOverWebRtc, saved, sha256, shareable, test } from "./rig.js";

const body = randomBytes(300_000);
const [fromPeer, fromNode, miss] = [/^hit; detail=peer$/, /^hit; detail=node$/, /^fwd=miss/];

test("a Go peer reads what only a browser holds, and a browser what a Go peer fetched", async (rig) => {
  await rig.site({ witness: false });
  Object.assign(rig.origin.files, { "/c/a": body, "/c/b": body.subarray(1) });
  const [page, go] = [await rig.visit(), await rig.node()];
  const pin = (bytes) => `sha256-${sha256(bytes, "base64")}`;
  const viaGo = (path, bytes) => fetch(go.gateway + path, { headers: { "crowdcache-integrity": pin(bytes) } });

  await expectRead(page, "/c/a", body, miss, { integrity: pin(body) });
  const response = await viaGo("/c/a", body);
  assert.equal(sha256(Buffer.from(await response.arrayBuffer())), sha256(body));
  assert.equal(response.headers.get("cache-status"), "crowdcache; hit; detail=peer");
  assert.equal((await page.stats()).bytes.uploaded, body.length);

  await (await viaGo("/c/b", body.subarray(1))).arrayBuffer();
  await expectRead(page, "/c/b", body.subarray(1), fromNode, { integrity: pin(body.subarray(1)) });
  assert.deepEqual([rig.origin.count("/c/a"), rig.origin.count("/c/b")], [1, 1]);
});

test("browsers on different nodes connect, with the nodes' STUN and the site's TURN", async (rig) => {
  const turn = { urls: ["turn:127.0.0.1:9"], username: "u", credential: "c" };
  await rig.site({ file: { turn } });
  rig.origin.files["/c/a"] = body;
  const [, far] = [await rig.node(), await rig.node()];
  await rig.holder("/c/a");
  rig.file.nodes = [far.web];
  const page = await rig.visit();
  await expectRead(page, "/c/a", body, fromPeer);

  const stats = await page.stats();
  assert.deepEqual([stats.node, stats.bytes.peer, stats.channels], [far.web, body.length, 1]);
  assert.ok((await receivedOverWebRtc(page)) >= body.length);
  const servers = await page.evaluate(() => connections[0].getConfiguration().iceServers.flatMap(({ urls }) => urls));
  assert.deepEqual(servers, [far.web.replace("http://", "stun:"), ...turn.urls]);
  assert.equal(rig.origin.count("/c/a"), 2);
});

test("a visitor alone at its node finds a neighbour at another, by what its page used", async (rig) => {
  await rig.site({ sw: true, head: '<script src="/c/a.js"></script>' });
  rig.origin.files["/c/a.js"] = `// ${body.toString("hex")}`;
  const far = await rig.node();
  await saved(await rig.visit(), 1);
  rig.file.nodes = [far.web];
  const page = await rig.visit();
  await eventually("it has a neighbour", async () => (await page.stats()).channels === 1);
  assert.equal((await page.stats()).node, far.web);
});

test("a download outlives the holder's tab, and no frame is over 16 KB", async (rig) => {
  await rig.site();
  const large = randomBytes(12_000_000);
  rig.origin.files["/c/large"] = large;
  const holder = await rig.holder("/c/large", {
    init: () => {
      const { send } = RTCDataChannel.prototype;
      Object.assign(window, { largest: 0, queued: 0 });
      RTCDataChannel.prototype.send = function (frame) {
        window.largest = Math.max(window.largest, frame.byteLength);
        window.queued = Math.max(window.queued, this.bufferedAmount);
        send.call(this, frame);
      };
    },
  });
  const page = await rig.visit();
  await page.evaluate(async () => {
    window.reader = (await crowdcache.fetch("/c/large")).body.getReader();
    window.parts = [];
    while (parts.length < 50) parts.push((await reader.read()).value);
  });
  const [largest, queued] = await holder.evaluate(() => [window.largest, window.queued]);
  assert.ok(largest === 16_384 && queued < 32_768, `frames of ${largest} bytes, with ${queued} queued`);
  await holder.close();

  const digest = await page.evaluate(async () => {
    for (let next = await reader.read(); !next.done; next = await reader.read()) parts.push(next.value);
    return [...new Uint8Array(await crypto.subtle.digest("SHA-256", await new Blob(parts).arrayBuffer()))];
  });
  assert.equal(Buffer.from(digest).toString("hex"), sha256(large));
  const { bytes } = await page.stats();
  assert.ok(bytes.peer > 2e6 && bytes.node > 2e6 && bytes.origin === 0, JSON.stringify(bytes));
});

test("the origin finishes a body whose holders have all gone, unless it has changed there", async (rig) => {
  await rig.site({ sw: true, file: { waitMs: 4000 } });
  const large = randomBytes(12_000_000);
  Object.assign(rig.origin.files, { "/c/same": large, "/c/changed": large.subarray(1) });
  for (const path of ["/c/same", "/c/changed"]) await (await fetch(rig.nodes[0].gateway + path)).arrayBuffer();
  const page = await rig.visit({ consent: false });
  await page.evaluate(async () => {
    window.responses = [await fetch("/c/same"), await fetch("/c/changed")];
  });
  rig.origin.files["/c/changed"] = randomBytes(large.length - 1);
  await rig.nodes[0].stop();
  const outcomes = await page.evaluate(async () => {
    const digest = async (response) => [
      ...new Uint8Array(await crypto.subtle.digest("SHA-256", await response.arrayBuffer())),
    ];
    return Promise.all(responses.map((response) => digest(response).catch(() => "broken")));
  });
  assert.deepEqual([Buffer.from(outcomes[0]).toString("hex"), outcomes[1]], [sha256(large), "broken"]);
  const { bytes } = await page.stats();
  assert.ok(bytes.node > 0 && bytes.origin > 0, JSON.stringify(bytes));
});

test("a browser whose node is killed attaches to one that it learned of, and is a holder again", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = body;
  const page = await rig.holder("/c/a");
  const other = await rig.node();
  await eventually("it has the witness's proof", async () => (await other.status()).witnesses === 1);
  rig.file.nodes = [other.web];
  const reader = await rig.visit();

  await rig.nodes[0].stop();
  await eventually("it has moved", async () => (await page.stats()).node === other.web);
  await eventually("it is listed there", async () =>
    (await read(reader, "/c/a", { method: "HEAD" })).cache.startsWith("hit"),
  );
  await expectRead(reader, "/c/a", body, fromPeer);

  await other.stop();
  rig.origin.files["/c/b"] = "with no node";
  await eventually("it has noticed", async () => (await page.stats()).node === null);
  await expectRead(page, "/c/b", "with no node", /no-peers/);
  await expectRead(page, "/c/a", body, /local/);
  await eventually("the console says why", () => page.warnings.some((text) => text.includes("no node answers")));
});

test("corrupt chunks from a browser never reach the page, and it is not asked again", async (rig) => {
  await rig.site();
  const second = randomBytes(100_000);
  Object.assign(rig.origin.files, { "/c/a": body, "/c/b": second });
  const liar = await rig.holder("/c/a", {
    init: () => {
      const { send } = RTCDataChannel.prototype;
      RTCDataChannel.prototype.send = function (frame) {
        if (frame.length > 5000) frame[4000]++;
        send.call(this, frame);
      };
    },
  });
  await read(liar, "/c/b");
  await listed(liar, "/c/b");
  const page = await rig.visit();
  await expectRead(page, "/c/a", body, fromNode);
  await expectRead(page, "/c/b", second, fromNode);
  assert.ok((await liar.stats()).bytes.uploaded > 0, "the liar was never asked");
  assert.deepEqual([(await page.stats()).bytes.peer, await page.evaluate(() => connections.length)], [0, 1]);
});

test("where no channel opens, a node serves", async (rig) => {
  await rig.site({ file: { waitMs: 6000 } });
  rig.origin.files["/c/a"] = body;
  await rig.holder("/c/a");
  const page = await rig.visit({
    init: () => {
      RTCPeerConnection.prototype.setRemoteDescription = () => new Promise(() => {});
    },
  });
  await expectRead(page, "/c/a", body, fromNode);
  assert.equal(await page.evaluate(() => connections.length), 1);
});

test("a holder whose timers are stopped still serves, and a stalled one is replaced", async (rig) => {
  await rig.site({ file: { waitMs: 8000 } });
  const large = randomBytes(3_000_000);
  rig.origin.files["/c/a"] = large;
  const hidden = await rig.holder("/c/a");
  await hidden.evaluate(() => Object.assign(window, { setTimeout: () => 0, setInterval: () => 0 }) && true);
  const stalled = await rig.visit();
  await expectRead(stalled, "/c/a", large, fromPeer);
  await stalled.evaluate(() => Object.assign(RTCDataChannel.prototype, { send() {} }) && true);

  const page = await rig.visit();
  await expectRead(page, "/c/a", large, fromPeer);
  assert.ok((await stalled.stats()).bytes.uploaded > 0, "the stalled holder was never asked");
  assert.equal((await page.stats()).bytes.peer, large.length);
});

test("many objects share one connection", async (rig) => {
  await rig.site();
  const paths = Array.from({ length: 60 }, (_, i) => `/c/${i}`);
  for (const path of paths) rig.origin.files[path] = randomBytes(5000);
  const holder = await rig.visit();
  await Promise.all(paths.map((path) => read(holder, path).then(() => listed(holder, path))));
  const page = await rig.visit();
  await Promise.all(paths.map((path) => expectRead(page, path, rig.origin.files[path], fromPeer)));
  assert.equal(await page.evaluate(() => connections.length), 1);
});

for (const sw of [false, true]) {
  test(`dynamic content is keyed on the query, and only the witness's bytes are shared${sw ? ", in the worker" : ""}`, async (rig) => {
    await rig.site({
      sw,
      route: { methods: ["GET", "POST"], cookies: ["lang"], ignoreParams: ["utm_*"], maxAge: 300 },
    });
    rig.origin.files["/c/echo"] = async (request, response) => {
      const posted = Buffer.concat(await request.toArray());
      response.writeHead(200, shareable).end(`${request.url}|${request.headers.cookie}|${posted}`);
    };
    rig.origin.files["/c/cart"] = (request, response) =>
      response.writeHead(200, { "cache-control": "private" }).end(request.headers.cookie);
    rig.origin.files["/c/login"] = (request, response) =>
      response.writeHead(200, { "set-cookie": "t=1; Path=/" }).end(request.headers.cookie);
    const visitor = async (cookies) => {
      const page = await rig.visit();
      await page.evaluate((cookies) => cookies.map((cookie) => Object.assign(document, { cookie })) && true, cookies);
      return page;
    };
    const [a, b] = [await visitor(["sid=a", "lang=ja"]), await visitor(["sid=b", "lang=ja"])];
    const post = (body) => ({ method: "POST", body });

    // A browser cannot hold its session cookie back, so this origin answers the first in person.
    await expectRead(a, "/c/echo?q=1&utm_x=a", "/c/echo?q=1|sid=a; lang=ja|", miss);
    await expectRead(b, "/c/echo?q=1&utm_x=b", "/c/echo?q=1|lang=ja|", /^hit/);
    await expectRead(a, "/c/echo", "/c/echo|sid=a; lang=ja|n=1", miss, post("n=1"));
    await expectRead(b, "/c/echo", "/c/echo|lang=ja|n=1", /^hit/, post("n=1"));
    await expectRead(b, "/c/echo", "/c/echo|sid=b; lang=ja|n=2", miss, post("n=2"));
    await expectRead(a, "/c/cart", "sid=a; lang=ja", /private/);
    await expectRead(b, "/c/cart", "sid=b; lang=ja", /private/);
    await expectRead(a, "/c/login", "sid=a; lang=ja", miss);
    await expectRead(b, "/c/login", "sid=b; lang=ja", miss);
    await expectRead(a, "/c/login", "sid=a; lang=ja; t=1", miss);
  });
}

test("among members, the browser's node vouches", async (rig) => {
  await rig.site({ witness: false, route: { trust: "members" } });
  rig.origin.files["/c/a"] = body;
  await rig.holder("/c/a");
  await expectRead(await rig.visit(), "/c/a", body, fromPeer);
  assert.equal(rig.origin.count("/c/a"), 2);
});
