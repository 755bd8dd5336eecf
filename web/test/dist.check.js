// Run by scripts/test-dist, with the archive's BINARY and a built Vite APP.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { binary, eventually, expectRead, send, test } from "./rig.js";

test("the archive's binary runs the demo", async (rig) => {
  const demo = rig.spawn(binary, ["demo"], { cwd: rig.folder });
  const url = await eventually("the demo prints its URL", () => demo.output.match(/^http\S+/m)?.[0]);
  const page = await rig.visit({ url, consent: false });
  await page.waitForSelector("body.loaded", { timeout: 60_000 });
  assert.equal(await page.locator(".badge:not(:empty)").count(), 12);
});

test("visitors of a Vite app serve each other", async (rig) => {
  await rig.site();
  const built = (path, type) => (request, response) =>
    send(request, response, readFileSync(`${process.env.APP}/${path}`), { "content-type": type });
  for (const name of readdirSync(`${process.env.APP}/assets`)) {
    rig.origin.files[`/assets/${name}`] = built(`assets/${name}`, "text/javascript");
  }
  const body = randomBytes(100_000);
  Object.assign(rig.origin.files, { "/": built("index.html", "text/html"), "/c/a": body });
  await rig.holder("/c/a");
  await expectRead(await rig.visit(), "/c/a", body, /^hit; detail=peer/);
});
