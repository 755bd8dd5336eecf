import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { eventually, expectRead, send, sha256, test } from "./rig.js";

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
  const profile = join(rig.folder, "firefox");
  mkdirSync(profile);
  const args = ["--headless", "--no-remote", "--profile", profile, `${rig.origin.url}/firefox`];
  rig.spawn(process.env.FIREFOX, args, { env: { ...process.env, HOME: profile }, killSignal: "SIGTERM" });

  await eventually("Firefox has the page", () => rig.origin.count("/firefox"));
  assert.deepEqual(await eventually("Firefox reports", () => report), {
    ready: true,
    theirs: ["crowdcache; hit; detail=peer", sha256(fromChromium)],
    own: ["crowdcache; fwd=miss; detail=not-found", sha256(fromFirefox)],
  });
  await expectRead(chromium, "/c/firefox", fromFirefox, /detail=peer/);
});
