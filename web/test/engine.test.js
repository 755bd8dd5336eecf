// What the Go engine does in a browser: publishing with no witness, and lending its checks.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { request as forward } from "node:http";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { eventually, expectRead, listed, read, sha256, test } from "./rig.js";

const initsWaits = { waitMs: 3000, leaseWaitMs: 5000 };
const text = randomBytes(100_000).toString("hex");
const pinned = (body) => ({ integrity: `sha256-${sha256(body, "base64")}` });

/** Has examples/origin, which signs, serve some files under the site's /c/. */
async function signingOrigin(rig, files, key = rig.key) {
  const [program, folder] = [join(rig.folder, "origin"), join(rig.folder, "public")];
  execFileSync("go", ["build", "-o", program, "./examples/origin"], {
    cwd: fileURLToPath(new URL("../..", import.meta.url)),
  });
  mkdirSync(join(folder, "c"), { recursive: true });
  for (const [path, body] of Object.entries(files)) {
    writeFileSync(join(folder, path), body);
    rig.origin.files[path] = (request, response) => {
      const relay = (signed) => signed.pipe(response.writeHead(signed.statusCode, signed.headers));
      forward(`http://127.0.0.1:8000${request.url}`, { headers: request.headers }, relay).end();
    };
  }
  rig.spawn(program, [join(rig.folder, "site.json"), key, "127.0.0.1:8000", folder]);
  await eventually("the origin serves", () => fetch("http://127.0.0.1:8000").catch(() => false));
}

/** Returns a profile, and counts the downloads of the Go module that reach the node. With `held` they hang until it resolves. */
async function watched(rig, held) {
  const context = await rig.context();
  context.downloads = 0;
  await context.route("**/engine.wasm", async (route) => {
    context.downloads++;
    await held;
    await route.continue();
  });
  return context;
}

for (const sw of [true, false]) {
  test(`with no witness, a browser publishes what the origin signed, ${sw ? "with" : "without"} a service worker`, async (rig) => {
    await rig.site({ sw, witness: false, file: initsWaits });
    await signingOrigin(rig, { "/c/a.txt": text, "/c/short.txt": "short" });
    const publisher = await rig.visit();
    for (const [path, body] of [
      ["/c/a.txt", text],
      ["/c/short.txt", "short"],
    ]) {
      await expectRead(publisher, path, body, /^fwd=miss/);
      await eventually("it has a copy", async () =>
        (await read(publisher, path, { method: "HEAD" })).cache.endsWith("local"),
      );
    }
    await expectRead(await rig.visit(), "/c/a.txt", text, /detail=peer/);

    // The chunks were handed over, compressed, so the object outlives the browser.
    await eventually("they are sent", async () => (await publisher.stats()).bytes.uploaded > text.length);
    assert.ok((await publisher.stats()).bytes.uploaded < 1.25 * text.length);
    await publisher.close();
    const shy = await rig.visit({ consent: false });
    await expectRead(shy, "/c/a.txt", text, /detail=node/);
    await expectRead(shy, "/c/short.txt", "short", /detail=node/);
    const gets = rig.origin.seen.filter(({ headers }) => headers["crowdcache-key"]);
    assert.deepEqual(
      gets.map(({ url }) => url),
      ["/c/a.txt", "/c/short.txt"],
    );
    assert.deepEqual(publisher.warnings, []);
  });
}

test("no response waits for the engine, and the next visitor to need it has it from the first", async (rig) => {
  await rig.site({ witness: false });
  Object.assign(rig.origin.files, { "/c/a": text, "/c/b": text.slice(1) });
  let release;
  const first = await rig.visit({ context: await watched(rig, new Promise((resolve) => (release = resolve))) });
  await expectRead(first, "/c/a", text, /^fwd=miss/, pinned(text));
  await eventually("it wants the engine", () => first.context().downloads === 1);
  await expectRead(first, "/c/a", text, /^fwd=/, pinned(text));
  release();

  const second = await rig.visit({ context: await watched(rig) });
  await expectRead(second, "/c/a", text, /detail=peer/, pinned(text));
  assert.equal(second.workers().length, 0);
  await expectRead(second, "/c/b", text.slice(1), /^fwd=miss/, pinned(text.slice(1)));
  await expectRead(first, "/c/b", text.slice(1), /detail=peer/, pinned(text.slice(1)));
  assert.deepEqual([first.context().downloads, second.context().downloads, second.workers().length], [1, 0, 1]);
});

for (const [name, change, warning] of [
  ["no WebAssembly", { init: "delete window.WebAssembly" }, /no WebAssembly/],
  ["a CSP without wasm-unsafe-eval", { policy: "script-src 'self' NODE; worker-src blob:" }, /wasm-unsafe-eval/],
  ["a CSP without blob:", { policy: "script-src 'self' NODE 'wasm-unsafe-eval'" }, /worker-src blob:/],
]) {
  test(`with ${name} a browser still reads, and says why it does not publish`, async (rig) => {
    const headers = {};
    await rig.site({ witness: false, headers });
    Object.assign(rig.origin.files, { "/c/a": text, "/c/b": "b" });
    await expectRead(await rig.visit(), "/c/a", text, /^fwd=miss/, pinned(text));
    if (change.policy) headers["content-security-policy"] = change.policy.replace("NODE", rig.nodes[0].web);
    const page = await rig.visit({ context: await watched(rig), init: change.init });
    await expectRead(page, "/c/a", text, /detail=peer/, pinned(text));
    assert.deepEqual(page.warnings, []);
    await expectRead(page, "/c/b", "b", /^fwd=miss/, pinned("b"));
    assert.match(await eventually("the console says why", () => page.warnings[0]), warning);
    assert.equal(page.context().downloads, 0);
  });
}

/** Runs in a page, and in the service worker. */
function withoutEd25519() {
  const { importKey } = SubtleCrypto.prototype;
  SubtleCrypto.prototype.importKey = function (...args) {
    if (args[2] === "Ed25519") return Promise.reject(new DOMException("Unrecognized name", "NotSupportedError"));
    return importKey.apply(this, args);
  };
}

for (const sw of [true, false]) {
  test(`without Ed25519 in WebCrypto the engine checks signatures, ${sw ? "for the service worker" : "in a page"}`, async (rig) => {
    await rig.site({ sw, file: initsWaits });
    const [other, forged] = [randomBytes(50_000), randomBytes(50_000)];
    Object.assign(rig.origin.files, { "/c/a": text, "/c/b": other, "/c/forged": forged });
    const holder = await rig.holder("/c/a");
    await read(holder, "/c/forged");
    await listed(holder, "/c/forged");

    const stub = `(${withoutEd25519})(); importScripts("${rig.nodes[0].web}/crowdcache-sw.js");`;
    rig.origin.files["/crowdcache-sw.js"] = (_, response) =>
      response.writeHead(200, { "content-type": "text/javascript" }).end(stub);
    const page = await rig.visit({ init: withoutEd25519 });
    assert.equal(page.workers().length, 1);
    await expectRead(page, "/c/a", text, /detail=peer/, { plain: sw });
    await expectRead(page, "/c/b", other, /^fwd=miss/, { plain: sw });
    await listed(page, "/c/b");

    // The holder now moves the expiry in each FMD that it sends.
    await holder.evaluate(() => {
      const { send } = RTCDataChannel.prototype;
      RTCDataChannel.prototype.send = function (frame) {
        if (frame[1] === 2 && frame[3] === 5) frame[4 + 52] ^= 1;
        send.call(this, frame);
      };
    });
    await expectRead(page, "/c/forged", forged, /detail=node/, { plain: sw });
    assert.deepEqual(page.warnings, []);
  });
}
