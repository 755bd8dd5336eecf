import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { arrive, connected, follow, ordinarySite, pages, seed, typed } from "./ordinary.js";
import { eventually, test } from "./rig.js";

const dialog = (tab, name = "Share with other visitors?") => tab.getByRole("dialog", { name });
const button = (tab, name) => tab.getByRole("button", { name, exact: true });
const state = (tab) =>
  tab.evaluate(() => [crowdcache.consent(), connections.filter((pc) => pc.connectionState !== "closed").length]);
const shot = (tab, name) => process.env.SHOTS && tab.screenshot({ path: `${process.env.SHOTS}/${name}.png` });

test("init's site asks, connects only after a yes, and lets the visitor change their mind", async (rig) => {
  await ordinarySite(rig);
  await seed(rig);
  const tab = await arrive(rig, { consent: false });
  assert.match(await dialog(tab).innerText(), /will see your IP address.*200 MB a day/s);
  await shot(tab, "prompt");
  await follow(tab, pages[1]);
  await dialog(tab).waitFor();
  assert.deepEqual([await state(tab), await tab.evaluate(() => document.activeElement.tagName)], [[false, 0], "BODY"]);

  await button(tab, "Share").click();
  await connected(tab);
  await follow(tab, pages[2]);
  await button(tab, "Sharing is on").waitFor();
  await shot(tab, "toggle");
  assert.equal(await dialog(tab).count(), 0);
  await connected(tab);

  // By keyboard, and for another tab too.
  const other = await arrive(rig, { context: tab.context(), consent: false });
  await button(other, "Sharing is on").focus();
  for (const key of ["Enter", "Tab", "Tab", "Enter"]) await other.keyboard.press(key);
  assert.equal(await other.locator(":focus").last().innerText(), "Sharing is off");
  await button(tab, "Sharing is off").waitFor();
  assert.deepEqual(
    [await state(tab), await state(other)],
    [
      [false, 0],
      [false, 0],
    ],
  );
  await follow(tab, pages[0]);
  await button(tab, "Sharing is off").waitFor();
});

test("Escape closes the prompt, and decides nothing", async (rig) => {
  await ordinarySite(rig);
  const tab = await arrive(rig, {
    consent: false,
    context: await rig.context({ viewport: { width: 320, height: 480 }, colorScheme: "dark" }),
  });
  const { x, y, width, height } = await dialog(tab).boundingBox();
  assert.ok(x >= 0 && y >= 0 && x + width <= 320 && y + height <= 480, "it does not fit a small phone");
  await shot(tab, "phone");
  await button(tab, "Share").press("Escape");
  await button(tab, "Sharing is off").waitFor();
  await follow(tab, pages[1]);
  await dialog(tab).waitFor();
});

test("an owner rewords and restyles the prompt, under a strict policy", async (rig) => {
  const attributes = 'data-prompt-title="Teilen?" data-prompt-accept="<b>Ja</b>" data-prompt-on="An"';
  const policy = "style-src 'self'; require-trusted-types-for 'script'; trusted-types crowdcache";
  await ordinarySite(rig, {
    attributes,
    extra: '<link rel="stylesheet" href="/own.css">',
    headers: { "content-security-policy": policy },
  });
  rig.origin.files["/own.css"] = (_, response) =>
    response
      .writeHead(200, { "content-type": "text/css" })
      .end("crowdcache-prompt { inset: 0 0 auto auto } ::part(accept) { color: red }");
  const tab = await arrive(rig, { consent: false });
  assert.equal((await dialog(tab, "Teilen?").boundingBox()).y, 0);
  assert.equal(await button(tab, "<b>Ja</b>").evaluate((element) => getComputedStyle(element).color), "rgb(255, 0, 0)");
  await button(tab, "<b>Ja</b>").click();
  await button(tab, "An").waitFor();
  assert.deepEqual(tab.warnings, []);
});

test('"granted" needs no answer, and a visitor can still withdraw', async (rig) => {
  await ordinarySite(rig, { edit: (file) => Object.assign(file, { consent: "granted" }) });
  await seed(rig, { consent: false });
  const tab = await arrive(rig, { consent: false });
  await connected(tab);
  assert.equal(await tab.locator("crowdcache-prompt").count(), 0);
  await tab.evaluate(() => crowdcache.ask());
  await button(tab, "No thanks").click();
  await follow(tab, pages[1]);
  await eventually("the shim has started", () => tab.evaluate(() => crowdcache.ready));
  assert.deepEqual(await state(tab), [false, 0]);
});

test('"page" shows nothing, and presumes nothing', async (rig) => {
  await ordinarySite(rig, { edit: (file) => delete file.consent });
  await seed(rig);
  const tab = await arrive(rig, { consent: false });
  await follow(tab, pages[1]);
  await tab.evaluate(() => crowdcache.ready);
  assert.deepEqual([await state(tab), await tab.locator("crowdcache-prompt").count()], [[false, 0], 0]);
});

test("the npm package names no version of a node's files", () => {
  assert.doesNotMatch(readFileSync(new URL("../dist/index.js", import.meta.url), "utf8"), /v\/[0-9a-f]{10}\//);
});

test("the npm package's prompt works too", async (rig) => {
  await rig.site({ file: { consent: "ask" } });
  rig.origin.files["/package.js"] = typed(
    "text/javascript",
    readFileSync(new URL("../dist/index.js", import.meta.url)),
  );
  const program =
    'import { start } from "/package.js"; window.crowdcache = start({ site: "/crowdcache.json", prompt: { accept: "Yes" } })';
  rig.origin.files["/"] = typed("text/html", `<!doctype html><script type="module">${program}</script>`);
  const tab = await rig.visit({ consent: false });
  await button(tab, "Yes").click();
  await button(tab, "Sharing is on").waitFor();
  await tab.evaluate(() => crowdcache.consent(false));
  await button(tab, "Sharing is off").waitFor();
});
