import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { get } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { read, test } from "./rig.js";

/** Sends a path as it is, which fetch would encode. */
async function raw(url, path, headers) {
  const [response] = await once(get(url, { path, headers }), "response");
  await once(response.resume(), "end");
  return response.statusCode;
}

test("the dashboard shows what a node has done", async (rig) => {
  await rig.site();
  Object.assign(rig.origin.files, {
    "/c/hot.js": randomBytes(300_000),
    "/c/theirs.png": randomBytes(4_300_000), // too long to be handed over, which would make its chunks local
    "/c/own": (_, response) => response.writeHead(200, { "cache-control": "private" }).end("mine"),
  });
  const [witness] = rig.nodes;
  const node = await rig.node();
  const markup = "/c/hot.js?<img/src=x/onerror=alert(1)>";
  await raw(witness.gateway, "/c/theirs.png");
  for (const path of ["/c/theirs.png", "/c/own?token=secret", "/elsewhere", markup]) await raw(node.gateway, path);
  rig.file.nodes = [node.web];
  await read(await rig.visit(), "/c/theirs.png");
  for (let i = 0; i < 22; i++, await sleep(500)) await raw(node.gateway, "/c/hot.js");

  for (const [name, width] of Object.entries({ desktop: 1200, phone: 375 })) {
    const page = await (await rig.context({ viewport: { width, height: 800 } })).newPage();
    await page.goto(node.admin);
    await page.screenshot({
      path: fileURLToPath(new URL(`screenshots/dashboard-${name}.png`, import.meta.url)),
      fullPage: true,
    });
    const text = (selector) => page.locator(selector).innerText();
    assert.match(await text("dl"), /offload\s+85\.2%\s+requests\s+27\s/);
    assert.match(await text("#objects tr:nth-child(2)"), /\/c\/hot\.js\s+22\s+21/);
    assert.match(await text("#objects"), /key 1220/);
    assert.ok((await text("#objects")).includes(markup) && !(await page.content()).includes("secret"));
    assert.match(await text("#misses"), /not-found\s+2.*no-route\s+1.*private\s+1/s);
    assert.match(await text("#bytes"), /local.*node.*origin/s);
    assert.match(await text("#peers"), new RegExp(`${(await witness.status()).id}.*witness`));
    assert.match(await page.locator("polyline.main").first().getAttribute("points"), /^[\d.,]+ [\d., ]+$/);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
  }
  assert.equal(await raw(node.admin, "/", { host: "rebound.example" }), 403);
});
