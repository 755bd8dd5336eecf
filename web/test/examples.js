// Runs the pages in examples/web, as "make examples" does.

import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { chromium } from "./browsers.js";
import { eventually, underWorker } from "./rig.js";

const folder = fileURLToPath(new URL("../../examples/web", import.meta.url));
const program = fileURLToPath(new URL("../../bin/examples", import.meta.url));
export const site = "http://127.0.0.1:8000";

/** Each example's first page, the URL that its visitor goes on to, and what that says once it has loaded. */
export const examples = {
  map: ["/", "/map/", "Loaded 8 tiles of land, 8 of rain, 40 stations and 1 font."],
  video: ["/", "/video/", "Loaded 12 s of video, 640 pixels wide."],
  app: ["/app/", "/app/#2", "Loaded “Plate 2 of 3”."],
};

/** Starts the servers. Unless WAIT_MS is set the waits are long, so that a busy machine turns no hit into a miss. */
export async function startExamples(rig, ...args) {
  const file = JSON.parse(readFileSync(join(folder, "crowdcache.json")));
  const waitMs = Number(process.env.WAIT_MS ?? 12_000);
  const path = join(rig.folder, "examples.json");
  writeFileSync(path, JSON.stringify({ ...file, waitMs, ...(waitMs > 5000 && { leaseWaitMs: 20_000 }) }));
  const servers = rig.spawn(program, ["-site", path, ...args], { cwd: folder });
  await eventually("the examples are served", () => {
    assert.equal(servers.exitCode, null, servers.output);
    return servers.output.includes("Open ");
  });
  return servers;
}

export const statusOf = (page) =>
  eventually("the page has loaded", () => page.evaluate(() => document.getElementById("status")?.textContent));

/** Opens a first page, consents, and waits until a service worker has the reader. */
export async function arrive(page, path) {
  await page.goto(site + path);
  await eventually("the shim is there", () => page.evaluate(() => window.crowdcache?.consent(true)));
  assert.ok(await page.evaluate(() => crowdcache.ready));
  await underWorker(page, "/media/probe");
}

const sent = async () => Number(await (await fetch(`${site}/sent`)).text());

/** Has two Chromiums read an example, and then a third visitor. Returns the bytes that it got from each source. */
export async function laterVisit(rig, name, open) {
  const [first, next, loaded] = examples[name];
  await startExamples(rig);
  const visit = async (page) => {
    await arrive(page, first);
    const before = await sent();
    await page.goto(site + next);
    assert.equal(await statusOf(page), loaded);
    const { bytes } = await eventually("the shim tells", () => page.evaluate(() => window.crowdcache?.stats()));
    return { peer: bytes.peer, node: bytes.node, origin: (await sent()) - before };
  };
  // The first may not read its own responses from a third party, nor its first range, and so cannot share those.
  for (let i = 0; i < 2; i++) await visit(await chromium(rig));
  return visit(await open(rig));
}
