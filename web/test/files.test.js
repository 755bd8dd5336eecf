import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { binary, eventually, expectRead, send, test } from "./rig.js";

/** Gets a file as it travels, which fetch would decode. */
const raw = (url, coding) =>
  new Promise((resolve, reject) => {
    const done = async (response) => resolve({ ...response.headers, body: Buffer.concat(await response.toArray()) });
    get(url, { headers: { "accept-encoding": coding } }, done).on("error", reject);
  });

test("the shim is small, precompressed, and cached for ever under a versioned URL", async (rig, t) => {
  await rig.site();
  const { web } = rig.nodes[0];
  const [folder] = (await raw(`${web}/crowdcache.js`, "br;q=0")).body.toString().match(/v\/[0-9a-f]+/);
  const loader = await raw(`${web}/crowdcache.js`, "gzip");
  const [wasm, worker] = [
    await raw(`${web}/${folder}/engine.wasm`, "gzip, br"),
    await raw(`${web}/${folder}/worker.js`, "br"),
  ];
  t.diagnostic(`loader ${loader.body.length} B gzip; engine ${wasm.body.length} + ${worker.body.length} B brotli`);
  assert.ok(loader.body.length <= 10_000);
  assert.ok(wasm.body.length + worker.body.length <= 850_000);
  assert.deepEqual(
    [loader["content-encoding"], wasm["content-encoding"], wasm["content-type"], wasm["access-control-allow-origin"]],
    ["gzip", "br", "application/wasm", "*"],
  );
  assert.match(wasm["cache-control"], /immutable/);
  assert.doesNotMatch(loader["cache-control"], /immutable/);

  await rig.visit();
  assert.deepEqual(
    rig.origin.seen.map(({ url }) => url),
    ["/", "/crowdcache.json"],
  );
});

test("what init writes and prints is a working site", async (rig) => {
  const body = randomBytes(100_000);
  rig.origin = await rig.server({ "/a.png": body });
  const printed = execFileSync(binary, ["init", rig.origin.url], { cwd: rig.folder }).toString();
  const typed = (type, text) => (request, response) =>
    send(request, response, text, { "content-type": type, "cache-control": "no-cache" });
  const written = (name) => readFileSync(join(rig.folder, name), "utf8");
  Object.assign(rig.origin.files, {
    "/": typed("text/html", printed.match(/<script.*/)[0]),
    "/crowdcache.json": typed("application/json", written("crowdcache.json").replace("3000,", "12000,")),
    "/crowdcache-sw.js": typed("text/javascript", written("crowdcache-sw.js")),
  });
  const command = printed.match(/crowdcache (peer .*)/)[1].split(" ");
  const node = rig.spawn(binary, [...command, "--listen", "/ip4/127.0.0.1/tcp/0"], { cwd: rig.folder });
  await eventually("the node serves", () => node.output.includes("serving"));

  await rig.holder("/a.png");
  await expectRead(await rig.visit(), "/a.png", body, /detail=peer/, { plain: true });
});
