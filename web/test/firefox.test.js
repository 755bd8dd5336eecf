import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { common, follow, ordinarySite, pages, picturesOf, seed, sourcesOf } from "./ordinary.js";
import { eventually, expectRead, read, send, sha256, test } from "./rig.js";

function startFirefox(rig, url) {
  const profile = join(rig.folder, "firefox");
  mkdirSync(profile);
  const args = ["--headless", "--no-remote", "--profile", profile, url];
  rig.spawn(process.env.FIREFOX, args, { env: { ...process.env, HOME: profile }, killSignal: "SIGTERM" });
}

/** Runs in Firefox, which needs no driver this way. */
async function inFirefox() {
  const get = async (path, init) => {
    const response = await fetch(path, init);
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", await response.arrayBuffer()));
    return [
      response.headers.get("cache-status"),
      [...digest].map((byte) => byte.toString(16).padStart(2, "0")).join(""),
    ];
  };
  const run = async () => {
    crowdcache.consent(true);
    const report = { ready: await crowdcache.ready, theirs: await get("/c/chromium"), own: await get("/c/firefox") };
    for (let i = 0; i < 100 && !(await get("/c/firefox", { method: "HEAD" }))[0].includes("local"); i++);
    return report;
  };
  await fetch("/report", { method: "POST", body: JSON.stringify(await run().catch(String)) });
}

test("Firefox and Chromium serve each other", async (rig) => {
  await rig.site({ sw: true });
  const [fromChromium, fromFirefox] = [randomBytes(300_000), randomBytes(300_000)];
  let report;
  Object.assign(rig.origin.files, {
    "/c/chromium": fromChromium,
    "/c/firefox": fromFirefox,
    "/firefox": (request, response) =>
      send(request, response, `${rig.page}<script type="module">(${inFirefox})()</script>`, {
        "content-type": "text/html",
      }),
    "/report": async (request, response) => {
      report = JSON.parse(Buffer.concat(await request.toArray()));
      response.end();
    },
  });
  const chromium = await rig.holder("/c/chromium");
  startFirefox(rig, `${rig.origin.url}/firefox`);

  await eventually("Firefox has the page", () => rig.origin.count("/firefox"));
  assert.deepEqual(await eventually("Firefox reports", () => report), {
    ready: true,
    theirs: ["crowdcache; hit; detail=peer", sha256(fromChromium)],
    own: ["crowdcache; fwd=miss; detail=not-found", sha256(fromFirefox)],
  });
  await expectRead(chromium, "/c/firefox", fromFirefox, /detail=peer/);
});

/** Runs in each page. Firefox reports on it, and reads the next once it has a neighbour. */
async function readOn() {
  if (!navigator.userAgent.includes("Firefox")) return;
  await new Promise((resolve) => addEventListener("load", resolve));
  crowdcache.consent(true);
  await crowdcache.ready;
  while ((await crowdcache.stats()).channels === 0) await new Promise((resolve) => setTimeout(resolve, 50));
  const widths = [...document.images].map((image) => image.naturalWidth);
  await fetch("/report", { method: "POST", body: JSON.stringify({ title: document.title, outcomes, ran, widths }) });
  [...document.links][[...document.links].findIndex(({ href }) => href === location.href) + 1]?.click();
}

test("with init's timeouts, Firefox has a page from Chromium, and Chromium one from Firefox", async (rig) => {
  await ordinarySite(rig, { extra: `<script>(${readOn})()</script>` });
  const reports = [];
  rig.origin.files["/report"] = async (request, response) => {
    reports.push(JSON.parse(Buffer.concat(await request.toArray())));
    response.end();
  };
  const [first, second, third] = pages.map((page) => [page, ...picturesOf(page)]);
  const chromium = await seed(rig);
  const seeded = second.map(rig.origin.count);
  startFirefox(rig, rig.origin.url + pages[0]);
  await eventually("Firefox has read them all", () => reports.length === 3);
  for (const [i, { title, ran, widths }] of reports.entries())
    assert.deepEqual([title, ran, widths], [pages[i], 1, [7, 7, 7]]);
  assert.deepEqual(sourcesOf(reports[1].outcomes, second), ["peer", "peer", "peer", "peer"]);
  // Chromium, the witness, and Firefox for its first page alone.
  assert.deepEqual([...first, ...common].map(rig.origin.count), [3, 3, 3, 3, 3, 3]);
  assert.deepEqual(second.map(rig.origin.count), seeded);

  await eventually("the witness has the last page", () => rig.origin.count(third[0]) === 2);
  for (const path of third)
    await eventually(
      "Firefox has it",
      async () => (await read(chromium, path, { method: "HEAD" })).cache === "hit; detail=peer",
    );
  assert.deepEqual(sourcesOf(await follow(chromium, pages[2]), third), ["peer", "peer", "peer", "peer"]);
});
