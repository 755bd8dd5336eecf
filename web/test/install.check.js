// Run by scripts/test-dist, with the BINARY from "go install" and a CLIENT of the library.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { binary, test } from "./rig.js";

const run = promisify(execFile);

test("a binary with no shim does every headless job, and says how to get the rest", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = "body";
  const [node] = rig.nodes;
  const [site, url] = [join(rig.folder, "client.json"), `${rig.origin.url}/c/a`];
  writeFileSync(site, JSON.stringify({ ...rig.file, bootstrap: [node.addr] }));

  assert.equal(await (await fetch(`${node.gateway}/c/a`)).text(), "body");
  assert.match((await run(binary, ["get", "-i", "--site", site, url])).stdout, /crowdcache; hit.*body$/s);
  assert.match((await run(process.env.CLIENT, [site, url])).stdout, /4 bytes, crowdcache; hit/);
  assert.equal(JSON.parse((await run(binary, ["emulate", "--peers", "10", "--json"])).stdout).requests, 10);
  assert.match(await (await fetch(node.admin)).text(), /Hot objects/);

  assert.match(node.output, /make build/);
  assert.match(await (await fetch(`${node.web}/crowdcache.js`)).text(), /make build/);
  await assert.rejects(run(binary, ["demo"]), /make build/);
});
