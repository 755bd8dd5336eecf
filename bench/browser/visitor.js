// A first-time visitor: a browser of its own, with a new profile on disk.

import assert from "node:assert/strict";
import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "../../web/node_modules/playwright-core/index.mjs";

const hoverMs = 300;

/** Starts the browser, here or on a `machine`, and returns its page. It takes the `secure` origins for https. */
export async function arrive(rig, { machine, secure }) {
  // The headless shell takes only loopback for secure.
  const context = await chromium.launchPersistentContext(mkdtempSync(join(rig.folder, "profile-")), {
    executablePath: machine ? machine.launcher(process.env.CHROMIUM) : process.env.HEADLESS,
    args: ["--disable-gpu", `--unsafely-treat-insecure-origin-as-secure=${secure.join(",")}`],
  });
  rig.defer(() => context.close());
  const [page] = context.pages();
  page.on("pageerror", (error) => rig.pageErrors.push(error.message));
  page.on("console", (message) => message.text().startsWith("crowdcache:") && rig.t.diagnostic(message.text()));
  return page;
}

/** Follows the page's link to a URL with no warning, as a tap or a key would. */
export async function follow(page, url) {
  await page.evaluate(() => document.getElementById("onward").click());
  await page.waitForURL(url);
}

/** Follows the page's link to a URL with a mouse, which first rests on it. */
export async function hoverAndFollow(page, url) {
  const { x, y, width, height } = await page.locator("#onward").boundingBox();
  await page.mouse.move(x + width / 2, y + height / 2);
  await sleep(hoverMs);
  await page.mouse.down();
  await page.mouse.up();
  await page.waitForURL(url);
}

/** The milliseconds from the start of the navigation to the load event, by the page's own clock. */
export function loadTime(page) {
  return page.evaluate(() => performance.getEntriesByType("navigation")[0].loadEventStart);
}

/** Asserts that every picture decodes, every style sheet has rules, and each of the scripts ran once. */
export async function expectWhole(page, scripts) {
  const found = await page.evaluate(async () => {
    const broken = [];
    for (const image of document.images) await image.decode().catch(() => broken.push(image.src));
    for (const link of document.querySelectorAll("link[rel=stylesheet]")) {
      if (!link.sheet?.cssRules.length) broken.push(link.href);
    }
    return { broken, pictures: document.images.length, ran: window.ran ?? [], secure: isSecureContext };
  });
  assert.ok(found.secure, `${page.url()} is no secure context, so it can have no service worker`);
  assert.ok(found.pictures > 0, `${page.url()} has no pictures`);
  assert.deepEqual(found.broken, []);
  assert.deepEqual(found.ran, scripts);
}
