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

test("a route for images shares those that have no extension, and those whose format depends on Accept", async (rig) => {
  await rig.site({ sw: true, route: { images: true } });
  const picture = (width) =>
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="1"><!--${"x".repeat(9000)}--></svg>`;
  const negotiated = (request, response) =>
    send(request, response, picture(request.headers.accept?.includes("image/avif") ? 7 : 3), {
      "content-type": "image/svg+xml",
      vary: "Accept",
    });
  Object.assign(rig.origin.files, { "/c/photo": negotiated, "/c/photo.jpg": negotiated, "/c/me": "personal" });
  const widthOf = (src) => {
    const image = Object.assign(new Image(), { src });
    return image.decode().then(() => image.naturalWidth);
  };
  const asImage = { plain: true, method: "HEAD", headers: { accept: "image/avif" } };
  const pages = [await rig.visit(), await rig.visit()];
  for (const page of pages) {
    for (const path of ["/c/photo", "/c/photo.jpg"]) {
      assert.equal(await page.evaluate(widthOf, path), 7);
      await eventually("it has a copy", async () => (await read(page, path, asImage)).cache === "hit; detail=local");
    }
  }
  assert.equal((await pages[1].stats()).bytes.peer, 2 * picture(7).length);

  // Who may not take the shared format gets the origin's choice, and what is no image is left alone.
  await expectRead(pages[1], "/c/photo.jpg", picture(3), /^fwd=.*vary/, { plain: true });
  assert.equal((await expectRead(pages[1], "/c/me", "personal", undefined, { plain: true })).cache, undefined);
  assert.equal(rig.origin.count("/c/me"), 1);
});
