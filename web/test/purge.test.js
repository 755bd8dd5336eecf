import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { binary, eventually, expectRead, read, test } from "./rig.js";

test("a purge reaches visitors, and their HTTP caches do not undo it", async (rig) => {
  await rig.site();
  const urls = [`${rig.origin.url}/c/a`, `${rig.thirdParty.url}/a`];
  let text = "old";
  const headers = { "cache-control": "max-age=300", "access-control-allow-origin": "*", "surrogate-key": "news" };
  rig.origin.files["/c/a"] = rig.thirdParty.files["/a"] = (_, response) => response.writeHead(200, headers).end(text);
  const [stays, leaves] = [await rig.holder(urls[0]), await rig.holder(urls[1])];
  const profile = leaves.context();
  await leaves.close();

  text = "new";
  const swarm = ["--site", join(rig.folder, "site.json"), "--bootstrap", rig.nodes[0].addr];
  execFileSync(binary, ["purge", ...swarm, "--key", rig.key, "--tag", "news"]);
  await eventually("it has heard", async () => /^fwd=/.test((await read(stays, urls[0], { method: "HEAD" })).cache));
  await expectRead(stays, urls[0], "new");
  await expectRead(await rig.visit({ context: profile }), urls[1], "new", /^fwd=/);
});
