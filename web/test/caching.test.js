import { setTimeout as sleep } from "node:timers/promises";
import { expectRead, listed, read, send, test } from "./rig.js";

for (const plain of [false, true]) {
  test(`a visitor sees its own write, made by ${plain ? "plain fetch" : "crowdcache.fetch"}`, async (rig) => {
    await rig.site({ sw: plain });
    let text = "old";
    rig.origin.files["/c/a"] = (request, response) => {
      if (request.method === "GET") return send(request, response, text);
      text = "new";
      setTimeout(() => response.writeHead(204).end(), 200);
    };
    await rig.holder("/c/a");
    const writer = await rig.visit();
    await expectRead(writer, "/c/a", "old", /^hit/, { plain });
    await read(writer, "/c/a", { method: "PUT", body: "new", plain });
    await expectRead(writer, "/c/a", "new", /detail=invalidated/, { plain });
  });
}

test("a stale copy stands in for a failing origin only where it may", async (rig) => {
  await rig.site();
  let failing = false;
  for (const [path, control] of [
    ["/c/may", "max-age=4, stale-if-error=600"],
    ["/c/may-not", "max-age=4, stale-if-error=600, must-revalidate"],
  ]) {
    const headers = { "cache-control": "max-age=0", "cdn-cache-control": control };
    rig.origin.files[path] = (request, response) =>
      failing ? response.writeHead(503).end("down") : send(request, response, "copy", headers);
  }
  const page = await rig.holder("/c/may");
  await read(page, "/c/may-not");
  await listed(page, "/c/may-not");
  failing = true;
  await sleep(5000);
  await expectRead(page, "/c/may", "copy", /^hit; detail=local; ttl=-/);
  await expectRead(page, "/c/may-not", "down", /^fwd=/);
});
