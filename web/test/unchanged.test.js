// What ordinary pages do, and must go on doing with the shim.

import assert from "node:assert/strict";
import { eventually, expectRead, listed, read, send, shareable, test } from "./rig.js";

function upload([method, url, type]) {
  return new Promise((resolve) => {
    const xhr = new XMLHttpRequest();
    let events = 0;
    xhr.upload.onprogress = () => events++;
    xhr.onloadend = () => resolve(events);
    xhr.open(method, url);
    xhr.send(new Blob([new Uint8Array(4 << 20)], { type }));
  });
}

test("an upload reports its progress", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/up"] = (_, response) => response.end();
  const page = await rig.visit();
  for (const method of ["PUT", "POST", "PATCH"]) {
    for (const type of ["", "application/json", "application/x-www-form-urlencoded", "video/mp4"]) {
      assert.ok((await page.evaluate(upload, [method, "/c/up", type])) > 0, `${method} ${type}`);
    }
  }
});

/** Starts a site that is named after a host, and whose third party gives tiles to those whom `admits` does. */
async function siteWithTiles(rig, admits, route) {
  await rig.site({ sw: true, route, file: { site: "maps.example" } });
  const cors = { "access-control-allow-origin": "*" };
  rig.thirdParty.files["/0.png"] = (request, response) => {
    if (admits(request.headers)) send(request, response, "tile", cors);
    else response.writeHead(404, { ...shareable, ...cors }).end("blocked");
  };
  return `${rig.thirdParty.url}/0.png`;
}

test("tiles that need a Referer are shared", async (rig) => {
  const url = await siteWithTiles(rig, ({ referer }) => referer);
  const first = await rig.visit();
  await expectRead(first, url, "tile", undefined, { plain: true });
  await listed(first, url);
  await expectRead(await rig.visit(), url, "tile", /^hit/, { plain: true });
});

test("a refusal that only the witness gets is not published", async (rig) => {
  let refused = false;
  const url = await siteWithTiles(rig, (headers) => {
    refused ||= headers["user-agent"] === "crowdcache";
    return headers["user-agent"] !== "crowdcache";
  });
  await expectRead(await rig.visit(), url, "tile", undefined, { plain: true });
  await eventually("the witness has asked", () => refused);
  await expectRead(await rig.visit(), url, "tile", /^fwd=/, { plain: true });
});

test("an app's fallback page is not shared in place of a script", async (rig) => {
  await rig.site({ sw: true });
  rig.origin.files["/c/late.js"] = (request, response) =>
    send(request, response, "<!doctype html>", { "content-type": "text/html" });
  const first = await rig.visit();
  assert.equal((await read(first, "/c/late.js", { plain: true })).text, "<!doctype html>");
  const second = await rig.visit();
  await expectRead(second, "/c/late.js", "<!doctype html>", /^fwd=/, { plain: true });
  rig.origin.files["/c/late.js"] = "export default 1";
  await expectRead(await rig.visit(), "/c/late.js", "export default 1", undefined, { plain: true });
});
