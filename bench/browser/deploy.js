// Puts a site on line behind meters, as it is, as `crowdcache init` says, or behind `crowdcache front`.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startFront } from "../../web/test/front.js";
import { binary, eventually } from "../../web/test/rig.js";
import { meter } from "./meter.js";
import { serve } from "./origin.js";

const consentScript = `<script>{
  const timer = setInterval(() => {
    if (!window.crowdcache) return;
    clearInterval(timer);
    crowdcache.consent(true);
  }, 5);
}</script>`;

/**
 * The `mode` is plain, tag or front. Returns the meters of the `origin` and the `node`. Only with the
 * tag is anything behind the second. `bytesPerSecond` limits the first.
 */
export async function deploy(rig, site, { mode, consent, rttMs, bytesPerSecond }) {
  const origin = await meter(rig, { rttMs, bytesPerSecond });
  const node = await meter(rig, { rttMs });
  const files = new Map();
  let head = "";

  if (mode === "tag") {
    const folder = join(rig.folder, "site");
    head = init(folder, origin.url, node.url) + (consent ? consentScript : "");
    for (const name of ["crowdcache.json", "crowdcache-sw.js"]) files.set(`/${name}`, readFileSync(join(folder, name)));
    node.target = await startNode(rig, folder, node.url);
  }
  for (const [i, path] of site.pages.entries()) {
    const html = site.read(path).toString();
    const link = linkTo(site.pages[i + 1], i);
    files.set(path, Buffer.from(html.replace("<head>", `<head>${head}`).replace("<body>", `<body>${link}`)));
  }
  const app = await serve(rig, (path) => files.get(path) ?? site.read(path));
  origin.target = mode === "front" ? (await startFront(rig, app, { url: origin.url, surge: "always" })).gateway : app;
  return { origin, node };
}

/** Each page has its link in another place, so that a mouse that has clicked one does not rest on the next. */
function linkTo(path, place) {
  if (!path) return "";
  return `<a id="onward" href="${path}" style="position: fixed; z-index: 1; top: 0; left: ${200 * place}px">Onward</a>`;
}

/** Runs `init`, and adds a route for the pages. Returns the tag that it printed. */
function init(folder, originUrl, nodeUrl) {
  const printed = execFileSync(binary, ["init", "--offline", originUrl, "--node", nodeUrl, "--dir", folder], {
    encoding: "utf8",
  });
  const path = join(folder, "crowdcache.json");
  const file = JSON.parse(readFileSync(path));
  file.routes.push({ match: `${originUrl}/*.html` });
  writeFileSync(path, JSON.stringify(file, null, 2));

  const tag = printed.match(/<script.*<\/script>/s)?.[0];
  assert.ok(tag, `init printed no tag: ${printed}`);
  return tag;
}

/** Starts the node that browsers reach at `publicUrl`. Returns the URL at which it listens. */
async function startNode(rig, folder, publicUrl) {
  const address = `${rig.host}:4080`;
  const node = rig.spawn(binary, [
    ...["peer", "--site", join(folder, "crowdcache.json"), "--key", join(folder, "site.key")],
    ...["--data", join(folder, "node"), "--web", address, "--web-url", publicUrl],
  ]);
  await eventually("the node serves", () => {
    assert.equal(node.exitCode, null, node.output);
    return node.output.includes("web=");
  });
  return `http://${address}`;
}
