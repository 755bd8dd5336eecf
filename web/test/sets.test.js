import assert from "node:assert/strict";
import { eventually, expectRead, send, shareable, test } from "./rig.js";

test("a visitor attaches to its route's set, whose node counts the demand", async (rig) => {
  await rig.site();
  const chosen = await rig.node("--region", "JP");
  rig.file.routes[0].nodes = [chosen.web];
  rig.origin.files["/c/a"] = (request, response) => send(request, response, "a", shareable);
  const page = await rig.visit();
  assert.equal((await page.stats()).node, chosen.web);
  await expectRead(page, "/c/a", "a");
  const demand = await (await fetch(`${chosen.admin}/demand.csv`)).text();
  assert.ok(demand.includes(`${rig.origin.url}/c/*,JP,1\n`), demand);

  chosen.kill("SIGKILL");
  await eventually("it falls back", async () => (await page.stats()).node === rig.nodes[0].web);
});
