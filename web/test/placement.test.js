import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { farMachine, goPublic } from "./lan.js";
import { binary, eventually, test } from "./rig.js";

const rttMs = 200;
const median = (values) => Math.round(values.toSorted((a, b) => a - b)[values.length >> 1]);

test("a crowd at a far node brings a replica there, and latency drops", async (rig, t) => {
  goPublic(rig);
  const upper = 4;
  await rig.site({ route: { upper }, file: { placement: { groupSize: 0 } } });
  const home = await rig.node();
  const body = randomBytes(50_000).toString("hex");
  rig.origin.files["/c/a"] = body;
  await (await fetch(`${home.gateway}/c/a`)).arrayBuffer();
  const uploaded = async () => (await rig.nodes[0].status()).uploadedBytes + (await home.status()).uploadedBytes;
  await eventually("the chunks are handed over", async () => (await uploaded()) >= body.length);

  const far = await farMachine(rig, rttMs);
  const node = rig.spawn("env", [
    ...[...far.enter, binary, "peer", "--site", join(rig.folder, "site.json"), "--data", join(rig.folder, "far")],
    ...["--listen", `/ip4/${far.address}/tcp/0`, "--bootstrap", home.addr],
    ...["--web", `${far.address}:8000`, "--admin", `${far.address}:8001`],
  ]);
  await eventually("the far node serves", () => node.output.includes("admin="));
  const status = async () => (await fetch(`http://${far.address}:8001/status`)).json();
  const { coordinates } = await eventually("it owns a zone", async () => {
    const now = await status();
    return now.ownsZone && now.neighbours > 0 && now;
  });
  assert.ok(Math.hypot(...coordinates) >= rttMs - 10, `it is at ${coordinates}`);

  // The visitors give nothing, so only a node can bring the object nearer. The home node is in
  // their site file too, and is not their nearest.
  rig.file.nodes = [home.web, `http://${far.address}:8000`];
  rig.origin.files["/"] = (_, response) =>
    response.writeHead(200, { "content-type": "text/html" }).end(rig.page.replace(rig.nodes[0].web, rig.file.nodes[1]));
  const browser = (await far.context()).browser();
  const visit = async () => {
    const page = await rig.visit({ context: await browser.newContext(), consent: false });
    return async () => {
      const start = performance.now();
      const got = await page.evaluate(async () => {
        const response = await crowdcache.fetch("/c/a");
        return [response.headers.get("cache-status"), await response.text()];
      });
      assert.deepEqual(got, ["crowdcache; hit; detail=node", body]);
      return performance.now() - start;
    };
  };
  const crowd = await Promise.all(Array.from({ length: upper + 4 }, visit));
  assert.equal((await status()).browsers, crowd.length);
  const readInTurn = async (visitors) => {
    const times = [];
    for (const read of visitors) times.push(await read());
    return median(times);
  };

  const before = await readInTurn(crowd.slice(0, upper + 1));
  await eventually("the far node has a replica", async () => (await status()).replicas === 1);
  const [sent, fetched] = [await uploaded(), rig.origin.count("/c/a")];
  const after = await readInTurn(crowd.slice(upper + 1));
  t.diagnostic(`a read took ${before} ms before, and ${after} ms after`);
  assert.equal(await uploaded(), sent, "chunks still cross the slow link");
  assert.ok(before >= rttMs && after < before && fetched <= 2 && rig.origin.count("/c/a") === fetched);
});
