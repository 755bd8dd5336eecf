import assert from "node:assert/strict";
import { get } from "node:http";
import { test } from "./rig.js";

/** Gets a file as it travels, which fetch would decode. */
const raw = (url, coding) =>
  new Promise((resolve, reject) => {
    const done = async (response) => resolve({ ...response.headers, body: Buffer.concat(await response.toArray()) });
    get(url, { headers: { "accept-encoding": coding } }, done).on("error", reject);
  });

test("the reader is at most 32 KiB under gzip, and the engine is cached for ever under a versioned URL", async (rig, t) => {
  await rig.site();
  const { web } = rig.nodes[0];
  const pathIn = async (script, name) =>
    (await raw(`${web}/${script}`, "br;q=0")).body.toString().match(`v/[0-9a-f]+/${name}`)[0];
  const loader = await raw(`${web}/crowdcache.js`, "gzip");
  for (const path of ["crowdcache-sw.js", await pathIn("crowdcache.js", "standalone.js")]) {
    const bytes = loader.body.length + (await raw(`${web}/${path}`, "gzip")).body.length;
    t.diagnostic(`crowdcache.js and ${path}: ${bytes} B gzip`);
    assert.ok(bytes <= 32_768, `with ${path} it is ${bytes} bytes`);
  }

  const script = await pathIn("crowdcache-sw.js", "engine.js");
  const [host, wasm] = [
    await raw(`${web}/${script}`, "br"),
    await raw(`${web}/${await pathIn(script, "engine.wasm")}`, "gzip, br"),
  ];
  t.diagnostic(`engine ${host.body.length} + ${wasm.body.length} B brotli`);
  assert.ok(wasm.body.length + host.body.length <= 650_000);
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
