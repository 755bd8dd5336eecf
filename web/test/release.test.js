// The last release's pages, workers, nodes and storage, beside this one's.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { typed } from "./ordinary.js";
import { release, restoreStorage } from "./release.js";
import { binary, eventually, expectRead, listed, read, send, test } from "./rig.js";

const text = (length) => randomBytes(length / 2).toString("hex");
const plain = { plain: true };

/** Adds a node of the last release to the swarm, and a page /old that has its tag and attaches to it. */
async function oldNode(rig) {
  const node = await rig.nodeOf((await release()).binary);
  const tag = `<script type="module" src="${node.web}/crowdcache.js">${JSON.stringify({ ...rig.file, nodes: [node.web] })}</script>`;
  rig.origin.files["/old"] = typed("text/html", `<!doctype html>${tag}`);
  return node;
}

for (const through of ["its own node", "the old node"]) {
  test(`an old page and a new one serve each other text, the new one by ${through}`, async (rig) => {
    await rig.site();
    const old = await oldNode(rig);
    await eventually("it has the witness's proof", async () => (await old.status()).witnesses === 1);
    if (through === "the old node") rig.file.nodes = [old.web];
    const [a, b] = [text(200_000), text(200_000)];
    Object.assign(rig.origin.files, { "/c/a": typed("text/plain", a), "/c/b": typed("text/plain", b) });
    const oldPage = await rig.holder("/c/a", { url: `${rig.origin.url}/old` });
    const newPage = await rig.holder("/c/b");
    await expectRead(newPage, "/c/a", a, /detail=peer/);
    await expectRead(oldPage, "/c/b", b, /detail=peer/);
    await expectRead(await rig.visit({ consent: false }), "/c/a", a, /detail=node/);
    assert.deepEqual([oldPage.warnings, newPage.warnings], [[], []]);
  });
}

for (const witness of ["old", "new"]) {
  test(`old and new peers get a large file and a stored gzip file right, with the ${witness} witness`, async (rig) => {
    await rig.site({ witness: witness === "new" });
    const old = await rig.nodeOf((await release()).binary, ...(witness === "old" ? ["--key", rig.key] : []));
    const [first, second] = [await rig.node(), await rig.node()];
    const [large, script] = [randomBytes(6_000_000), text(10_000)];
    Object.assign(rig.origin.files, {
      "/c/large": (request, response) => send(request, response, large, { etag: '"1"' }),
      "/c/a.js": (request, response) => send(request, response, gzipSync(script), { "content-encoding": "gzip" }),
    });
    const get = async ({ gateway }, path) => {
      const response = await fetch(gateway + path, { headers: { "accept-encoding": "identity" } });
      return { hit: /hit/.test(response.headers.get("cache-status")), body: Buffer.from(await response.arrayBuffer()) };
    };
    for (const node of [first, old, second]) {
      assert.ok((await get(node, "/c/large")).body.equals(large));
      // fetch decodes what is labelled as gzip, so this fails only if bytes and label differ.
      assert.equal((await get(node, "/c/a.js")).body.toString(), script);
    }
    assert.ok((await get(await rig.node(), "/c/large")).hit);
    await expectRead(await rig.visit(), "/c/large", large, /^hit/);
    for (const node of rig.nodes) assert.doesNotMatch(node.output, /does not hold|lied/);
  });
}

test("an upgrade leaves an open tab working, replaces the old worker, and keeps the copies", async (rig) => {
  await rig.site({ sw: true });
  const [now, old] = [rig.nodes[0].web, (await oldNode(rig)).web];
  const upgraded = { ...rig.origin.files };
  const served = (type, body) => (_, response) => response.writeHead(200, { "content-type": type }).end(body);
  rig.origin.files["/"] = served("text/html", rig.page.replace(now, old));
  rig.origin.files["/crowdcache-sw.js"] = served("text/javascript", `importScripts("${old}/crowdcache-sw.js");`);
  const [a, b, c] = [text(100_000), text(100_000), text(100_000)];
  Object.assign(rig.origin.files, { "/c/a": a, "/c/b": b, "/c/c": c });
  const other = await rig.holder("/c/a");
  for (const path of ["/c/b", "/c/c"]) await read(other, path).then(() => listed(other, path));
  const oldTab = await rig.visit();
  await expectRead(oldTab, "/c/a", a, /detail=peer/, plain);

  Object.assign(rig.origin.files, upgraded);
  const newTab = await rig.visit({ context: oldTab.context(), consent: false });
  assert.equal(await newTab.evaluate(() => crowdcache.consent()), true);
  await eventually(
    "the new worker has it",
    async () => (await read(newTab, "/c/a", plain)).cache === "hit; detail=local",
  );
  await expectRead(oldTab, "/c/b", b, /^hit/);
  await expectRead(oldTab, "/c/c", c, /^hit/, plain);
  assert.equal(rig.origin.count("/c/a"), 2);
});

test("a program written for the old npm package runs on the new one", async (rig) => {
  await rig.site({ sw: true });
  await oldNode(rig);
  const body = text(100_000);
  rig.origin.files["/c/a"] = body;
  await rig.holder("/c/a");
  const program = async (options) => {
    const { start } = await import("/package.js");
    const shim = start({ ...options, cacheMb: 10, uploadMb: 1 });
    const events = [];
    for (const type of ["response", "node", "warning"])
      shim.addEventListener(type, ({ detail }) => events.push([type, detail]));
    const seen = [shim.consent(), shim.consent(true), await shim.ready];
    const response = await shim.fetch("/c/a#part");
    seen.push(response.type, response.url, response.headers.get("cache-status"), (await response.text()).length);
    const { bytes, node } = await shim.stats();
    return { seen, bytes, attached: node === options.node, events: events.filter(([type]) => type !== "node") };
  };
  rig.origin.files["/blank"] = typed("text/html", "<!doctype html>");
  const modules = [(await release()).module, new URL("../dist/index.js", import.meta.url)];
  for (const serviceWorker of [undefined, "/crowdcache-sw.js"]) {
    const results = [];
    for (const [i, { web }] of [rig.nodes[1], rig.nodes[0]].entries()) {
      rig.origin.files["/package.js"] = typed("text/javascript", readFileSync(modules[i]));
      rig.origin.files["/crowdcache-sw.js"] = typed("text/javascript", `importScripts("${web}/crowdcache-sw.js");`);
      const page = await rig.visit({ url: `${rig.origin.url}/blank`, ready: false });
      results.push(await page.evaluate(program, { site: rig.file, node: web, serviceWorker }));
      await page.close();
    }
    assert.equal(results[0].bytes.peer, body.length);
    assert.deepEqual(results[1], results[0]);
  }
});

test("the storage of format 1 opens whole", async (rig) => {
  const sample = JSON.parse(readFileSync(new URL("../../testdata/indexeddb-1.json", import.meta.url)));
  const [node] = sample.siteFile.nodes;
  const sitePath = join(rig.folder, "site.json");
  writeFileSync(sitePath, JSON.stringify(sample.siteFile));
  const peer = rig.spawn(binary, [
    "peer",
    "--site",
    sitePath,
    "--data",
    join(rig.folder, "node"),
    "--web",
    new URL(node).host,
  ]);
  await eventually("the node serves", () => peer.output.includes("web="));
  const tag = `<script type="module" src="${node}/crowdcache.js">${JSON.stringify(sample.siteFile)}</script>`;
  const origin = createServer(({ url }, response) =>
    response.writeHead(url.startsWith("/c/") ? 404 : 200, { "content-type": "text/html" }).end(url === "/" ? tag : ""),
  );
  await once(origin.listen(new URL(sample.origin).port, "127.0.0.1"), "listening");
  rig.defer(() => origin.close().closeAllConnections());

  const blank = await rig.visit({ url: `${sample.origin}/blank`, ready: false });
  await restoreStorage(blank, sample);
  const page = await rig.visit({ context: blank.context(), url: sample.origin, consent: false });
  const other = await rig.visit({ url: sample.origin });
  await eventually("they are neighbours", async () => (await other.stats()).channels > 0);
  const { "/c/written": _, ...copies } = sample.paths;
  for (const [path, { sha256, headers }] of Object.entries(copies)) {
    const [own, passedOn] = [await read(page, path), await read(other, path)];
    assert.deepEqual(
      [own.digest, own.cache, own.headers["content-type"]],
      [sha256, "hit; detail=local", headers["content-type"]],
      path,
    );
    assert.deepEqual([passedOn.digest, passedOn.cache], [sha256, "hit; detail=peer"], path);
  }
  assert.equal((await read(page, "/c/written")).status, 404);
});
