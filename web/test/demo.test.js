import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";
import { binary, eventually, receivedOverWebRtc, saved, test } from "./rig.js";

const times = (count, source) => Array(count).fill(source);
/** How many items each page has beside its HTML, style sheet and script. */
const items = { Photos: 9, Map: 7, Brightness: 4 };

async function startDemo(rig, env = {}) {
  // Asked to stop, it closes the browsers that it has opened.
  const demo = rig.spawn(binary, ["demo"], { env: { ...process.env, ...env }, killSignal: "SIGINT" });
  const url = await eventually("the demo prints its URL", () => demo.output.match(/^http\S+/m)?.[0]);
  const [, controls] = (await (await fetch(url)).text()).match(/data-controls="(.*?)"/);
  const requests = async () => (await fetch(`${controls}/requests`)).json();
  return { url, controls, requests, stop: () => demo.stop("SIGINT") };
}

/** Starts a demo whose buttons open the real browser, with no window. */
function startDemoWithBrowser(rig) {
  const script = `#!/bin/sh\nexec "${process.env.CHROMIUM}" --headless --no-sandbox --disable-gpu --remote-debugging-port=0 "$@"\n`;
  writeFileSync(join(rig.folder, "google-chrome"), script, { mode: 0o755 });
  return startDemo(rig, { PATH: `${rig.folder}:${process.env.PATH}`, TMPDIR: rig.folder });
}

/** An init script that makes it an error to read `crowdcache.ready`. */
function forbidReady() {
  let shim;
  const get = () => reportError(new Error("the page read crowdcache.ready"));
  Object.defineProperty(window, "crowdcache", {
    get: () => shim,
    set: (value) => (shim = Object.defineProperty(value, "ready", { get })),
  });
}

async function arrive(rig, url, options) {
  return rig.visit({ url, consent: false, ready: false, init: forbidReady, context: await rig.context(options) });
}

/** Resolves to the source on each badge of a page that has loaded, the HTML's first. */
async function sources(page) {
  await page.waitForSelector("body.loaded");
  assert.ok(await page.evaluate(() => [...document.images].every((image) => image.naturalWidth > 0)));
  return page.locator(".badge").evaluateAll((badges) => badges.map((badge) => badge.classList[1]));
}

async function follow(page, name) {
  await page.getByRole("link", { name }).click();
  await page.waitForSelector(`a[aria-current]:text("${name}")`);
  return sources(page);
}

const connected = (page) => page.waitForSelector("#state:text-matches('^[1-9]')");

/** Waits until the servers have had no request for a while, and resolves to their counts. */
function quiet({ requests }) {
  return eventually("the servers are quiet", async () => {
    const before = await requests();
    await sleep(2000);
    return JSON.stringify(before) === JSON.stringify(await requests()) && before;
  });
}

/** Does the demo's first step: the only visitor opens every page. */
async function firstVisitor(rig, demo) {
  const page = await arrive(rig, demo.url);
  assert.deepEqual(await sources(page), times(3 + items.Photos, "origin"));
  await page.waitForFunction(() => navigator.serviceWorker.controller);
  for (const name of ["Map", "Brightness"]) {
    await quiet(demo);
    // Once a route has proved shareable, the witness fetches in the visitor's place.
    const got = (await follow(page, name)).map((source, i) => (i >= 3 && source === "node" ? "origin" : source));
    assert.deepEqual(got, ["origin", "local", "local", ...times(items[name], "origin")]);
  }
  await quiet(demo);
  return page;
}

/** Does the third step: a visitor who has its first page follows the links, and no server hears of it. */
async function browseFromOthers(page, demo, look) {
  assert.deepEqual(await sources(page), times(3 + items.Photos, "origin"));
  await connected(page);
  const before = await quiet(demo);
  await look?.("Photos");
  for (const name of ["Map", "Brightness"]) {
    const got = await follow(page, name);
    // The JSON is not in the markup. Unless it had arrived by a neighbour's load event, it does not come with the page.
    const json = name === "Brightness" ? [got[3] === "node" ? "node" : "peer"] : [];
    assert.deepEqual(got, ["peer", "local", "local", ...json, ...times(items[name] - json.length, "peer")]);
    await connected(page);
    assert.deepEqual(await quiet(demo), before);
    for (const [server, byPath] of Object.entries(before)) {
      const total = Object.values(byPath).reduce((sum, count) => sum + count);
      assert.equal(await page.textContent(`#${server}-requests`), String(total));
      assert.equal(await page.textContent(`#${server}-added`), "+0 since your last page");
    }
    await look?.(name);
  }
}

test("a new visitor's first page comes from the origin, and its next pages from other visitors", async (rig) => {
  const demo = await startDemo(rig);
  const first = await firstVisitor(rig, demo);
  const firstPage = ["/", "/demo.css", "/demo.js", "/crowdcache.json", "/crowdcache-sw.js"];
  for (let n = 1; n <= items.Photos; n++) firstPage.push(`/photos/${n}.jpg`);

  for (const [screen, viewport, colorScheme] of [
    ["desktop", { width: 1100, height: 800 }, "light"],
    ["phone", { width: 375, height: 740 }, "light"],
    ["dark", { width: 1100, height: 800 }, "dark"],
  ]) {
    const expected = await demo.requests();
    for (const path of firstPage) expected.origin[path]++;
    const page = await arrive(rig, demo.url, { viewport, colorScheme });
    await browseFromOthers(page, demo, async (name) => {
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
      const path = fileURLToPath(new URL(`screenshots/${screen}-${name}.png`, import.meta.url));
      await page.screenshot({ path, fullPage: true });
    });
    assert.deepEqual(await demo.requests(), expected);
    assert.deepEqual(page.warnings, []);
    if (screen !== "desktop") continue;

    await first.waitForSelector("#state:text-matches('uploaded [1-9]')");
    await page.getByRole("link", { name: "Photos" }).click();
    await page.waitForURL(demo.url);
    assert.deepEqual(await sources(page), times(3 + items.Photos, "local"));
  }
});

test("the demo's pages need no script for their pictures", async (rig) => {
  const demo = await startDemo(rig);
  const page = await (await rig.context({ javaScriptEnabled: false })).newPage();
  for (const path of ["", "map", "brightness"]) await page.goto(demo.url + path);
  const { origin, thirdParty } = await demo.requests();
  assert.equal(Object.keys({ ...origin, ...thirdParty }).filter((path) => path.endsWith(".jpg")).length, 18);
});

test("a visitor of the demo who stops sharing connects to nobody, on later pages too", async (rig) => {
  const demo = await startDemo(rig);
  await firstVisitor(rig, demo);
  const page = await arrive(rig, demo.url);
  await connected(page);
  await page.uncheck("#consent");
  await page.waitForSelector("#state:text-matches('^0 direct')");
  assert.ok(!(await follow(page, "Map")).includes("peer"));
  await page.waitForSelector("#consent:enabled:not(:checked)");
  assert.equal(await receivedOverWebRtc(page), 0);
});

test("the demo's button opens a browser with a new profile, which goes when the demo stops", async (rig) => {
  const demo = await startDemoWithBrowser(rig);
  const profiles = () => readdirSync(rig.folder).filter((name) => name.startsWith("crowdcache-visitor"));
  const first = await firstVisitor(rig, demo);

  const foreign = await fetch(`${demo.controls}/visitors`, { method: "POST", headers: { origin: "https://a.test" } });
  assert.equal(foreign.status, 403);
  assert.deepEqual(profiles(), []);

  await first.click("#add");
  await first.waitForSelector("#added:text('A new visitor')");
  const portFile = join(rig.folder, profiles()[0], "DevToolsActivePort");
  const port = await eventually(
    "it listens",
    () => existsSync(portFile) && Number.parseInt(readFileSync(portFile), 10),
  );
  const browser = await chromium.connectOverCDP(`http://127.0.0.1:${port}`);
  const page = await eventually("it has the page", () => browser.contexts()[0].pages()[0]);
  await browseFromOthers(page, demo);

  await demo.stop();
  await eventually("the browser has gone", () => !browser.isConnected());
  assert.deepEqual(profiles(), []);
});

test("the demo's button says what to do when the browser does not start", async (rig) => {
  writeFileSync(join(rig.folder, "google-chrome"), "#!/bin/sh\nexit 1\n", { mode: 0o755 });
  const { url } = await startDemo(rig, { PATH: rig.folder });
  const page = await arrive(rig, url);
  await page.click("#add");
  await page.waitForSelector(`#added:text("exit status 1. Open ${url} in a private window")`);
});

test("the demo shows a surge: two newcomers side by side, at a throttled site without crowdcache and with it", async (rig) => {
  const demo = await startDemoWithBrowser(rig);
  const page = await arrive(rig, demo.url);
  await page.click("text=Then see a surge");
  const [story] = await Promise.all([page.context().waitForEvent("page"), page.click("#first")]);
  await story.waitForSelector("#state:has-text('loaded in')");
  await saved(story, 15);
  await page.click("#race");
  for (const side of ["plain", "front"]) await page.waitForSelector(`#${side} .waited:text-matches('s$')`);

  const sentKb = async (side) => Number.parseInt(await page.textContent(`#${side} .sent`), 10);
  const [plain, front] = [await sentKb("plain"), await sentKb("front")];
  assert.ok(front <= 45 && plain > 10 * front, `they sent ${plain} and ${front} KB`);
  for (const [screen, width] of Object.entries({ desktop: 1000, phone: 375 })) {
    for (const [name, tab] of Object.entries({ surge: page, story })) {
      await tab.setViewportSize({ width, height: 620 });
      assert.ok(await tab.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
      await tab.screenshot({
        path: fileURLToPath(new URL(`screenshots/${screen}-${name}.png`, import.meta.url)),
        fullPage: true,
      });
    }
  }
});
