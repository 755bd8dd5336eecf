// `crowdcache front` before an app, with the site file that it writes.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { get } from "node:http";
import { createServer } from "node:net";
import { join } from "node:path";
import { binary, eventually } from "./rig.js";

export async function freePort(host = "127.0.0.1") {
  const server = createServer();
  await once(server.listen(0, host), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/**
 * Starts a front for the app at `upstream`. Its public `url` is its own, unless something stands before it.
 * `consent` replaces that of the site file, and `edit` may change more.
 */
export async function startFront(rig, upstream, { url, surge = "auto", consent = "granted", edit, args = [] } = {}) {
  const address = `${rig.host}:${await freePort(rig.host)}`;
  const data = mkdtempSync(join(rig.folder, "front-"));
  const gateway = `http://${address}`;
  const front = rig.spawn(binary, [
    ...["front", url ?? gateway, "--upstream", upstream, "--data", data, "--gateway", address],
    ...["--admin", ":0", "--surge", surge, ...args],
  ]);
  const logged = (pattern) =>
    eventually(`the front logs ${pattern}`, () => {
      assert.equal(front.exitCode, null, front.output);
      return front.output.match(pattern);
    });
  const [, admin] = await logged(/admin=(http\S+)/);

  const path = join(data, "crowdcache.json");
  const file = { ...JSON.parse(readFileSync(path)), consent };
  edit?.(file);
  writeFileSync(path, JSON.stringify(file, null, 1));
  front.kill("SIGHUP");
  await logged(/reloaded the site file/);

  const status = async () => (await fetch(`${admin}/status`)).json();
  return Object.assign(front, { url: url ?? gateway, gateway, admin, logged, status });
}

/** Resolves to the response that a browser would get on coming from another site. Node's fetch cannot say that. */
export async function navigate(url, headers) {
  const navigation = { "sec-fetch-dest": "document", "sec-fetch-site": "cross-site", "user-agent": "Mozilla/5.0" };
  const [response] = await once(get(url, { headers: { ...navigation, ...headers } }), "response");
  const body = Buffer.concat(await response.toArray()).toString();
  return { body, headers: response.headers, isStart: /start-page/.test(response.headers["cache-status"]) };
}

/** Has a first visitor read a page, and waits until newcomers get a start page for it. */
export async function seedFront(rig, url, options) {
  const tab = await rig.visit({ url, ready: false, ...options });
  await eventually("newcomers get the start page", async () => (await navigate(url)).isStart);
  return tab;
}
