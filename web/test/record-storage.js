// Made testdata/indexeddb-1.json: what the last release's shim leaves in a browser. That file
// must never change, so this refuses to replace it.
//
//   web/test/run web/test/record-storage.js

import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { release } from "./release.js";
import { eventually, expectRead, listed, read, sha256, test } from "./rig.js";

const output = new URL("../../testdata/indexeddb-1.json", import.meta.url);
const origin = "http://127.0.0.1:8000";
const node = "http://127.0.0.1:4080";
const fiftyYears = 50 * 365 * 24 * 3600;

const files = {
  "/c/text": { story: "fetched from the origin", body: "A small text file.\n" },
  "/c/binary": {
    story: "two chunks, read from the swarm",
    body: createHash("shake256", { outputLength: 45_000 }).update("binary").digest(),
    headers: { "content-type": "application/octet-stream" },
  },
  "/c/empty": { story: "fetched from the origin", body: "" },
  "/c/tagged": { story: "read from the swarm", body: "Today's news.\n", headers: { "surrogate-key": "news" } },
  "/c/served": { story: "fetched from the origin, then served to one visitor", body: "Passed on.\n".repeat(500) },
  "/c/written": { story: "read from the swarm, then written to: only a note is left", body: "Before the write.\n" },
};

const headersOf = (file) => ({
  "cache-control": `public, max-age=${fiftyYears}`,
  "content-type": "text/plain",
  ...file.headers,
});

test("record what the last release stores", async (rig) => {
  const { siteFile, privateKey } = await startNode(rig);
  await startOrigin(rig, siteFile);
  const context = await browse(rig);

  const blank = await context.newPage();
  await blank.goto(`${origin}/blank`);
  const sample = {
    made: new Date().toISOString(),
    browser: `Chromium ${context.browser().version()}`,
    origin,
    siteFile,
    privateKey,
    paths: Object.fromEntries(Object.entries(files).map(([path, file]) => [path, describe(file)])),
    ...(await blank.evaluate(dump)),
  };
  writeFileSync(output, `${JSON.stringify(sample, null, 2)}\n`, { flag: "wx" });
});

function describe(file) {
  const { story, body } = file;
  return { story, sha256: sha256(body), length: Buffer.byteLength(body), headers: headersOf(file) };
}

/** Starts the release's witness, with a new key. */
async function startNode(rig) {
  const { binary } = await release();
  const keyPath = join(rig.folder, "site.key");
  const sitePath = join(rig.folder, "site.json");
  const publicKey = execFileSync(binary, ["keygen", "--out", keyPath], { encoding: "utf8" }).trim();
  const siteFile = {
    site: "sample",
    keys: [publicKey],
    nodes: [node],
    waitMs: 12_000,
    leaseWaitMs: 20_000,
    routes: [{ match: `${origin}/c/*` }],
  };
  writeFileSync(sitePath, JSON.stringify(siteFile));
  const peer = rig.spawn(binary, [
    ...["peer", "--site", sitePath, "--key", keyPath, "--data", join(rig.folder, "node")],
    ...["--listen", "/ip4/127.0.0.1/tcp/0", "--web", new URL(node).host],
  ]);
  await eventually("the node serves", () => peer.output.includes("web="));
  return { siteFile, privateKey: readFileSync(keyPath, "utf8") };
}

async function startOrigin(rig, siteFile) {
  const tag = `<script type="module" src="${node}/crowdcache.js" data-site="/crowdcache.json"></script>`;
  const server = createServer(({ method, url }, response) => {
    if (method === "PUT") return response.writeHead(204).end();
    if (url in files) return response.writeHead(200, headersOf(files[url])).end(files[url].body);
    if (url === "/crowdcache.json") return response.end(JSON.stringify(siteFile));
    response.writeHead(200, { "content-type": "text/html" }).end(`<!doctype html>${url === "/" ? tag : ""}`);
  });
  const { port, hostname } = new URL(origin);
  await once(server.listen(port, hostname), "listening");
  rig.defer(() => server.close().closeAllConnections());
}

/** Acts out each file's story. Returns the profile that it is told of, with its page closed. */
async function browse(rig) {
  const page = await rig.visit({ url: origin });
  const other = await rig.visit({ url: origin });

  async function keep(reader, path, cacheStatus) {
    await expectRead(reader, path, files[path].body, cacheStatus);
    await listed(reader, path);
  }

  for (const path of ["/c/text", "/c/empty", "/c/served"]) await keep(page, path, /^fwd=/);
  for (const path of ["/c/binary", "/c/tagged", "/c/written"]) {
    await keep(other, path, /^fwd=/);
    await keep(page, path, /^hit/);
  }
  await keep(other, "/c/served", /detail=peer/);
  await read(page, "/c/written", { method: "PUT" });

  await sleep(2000); // The shim does not say when its writes are done.
  await page.close();
  return page.context();
}

/** Runs in a page. An entry has its `value`, or if that is a Uint8Array, its `bytes` in base64. */
async function dump() {
  const result = (request) =>
    new Promise((resolve, reject) => {
      request.onsuccess = () => resolve(request.result);
      request.onerror = () => reject(request.error);
    });
  const entry = (key, value) =>
    value instanceof Uint8Array ? { key, bytes: btoa(String.fromCharCode(...value)) } : { key, value };

  const db = await result(indexedDB.open("crowdcache"));
  const stores = {};
  for (const name of db.objectStoreNames) {
    const store = db.transaction(name).objectStore(name);
    const [keys, values] = await Promise.all([result(store.getAllKeys()), result(store.getAll())]);
    stores[name] = keys.map((key, i) => entry(key, values[i]));
  }
  db.close();
  return { database: { name: db.name, version: db.version, stores }, localStorage: { ...localStorage } };
}
