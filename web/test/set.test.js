// Three fronts behind HAProxy, with the configuration of examples/compose.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "./front.js";
import { binary, eventually, expectRead, listed, read, send, sha256, test } from "./rig.js";

const hosts = ["127.0.0.11", "127.0.0.12", "127.0.0.13"];
const files = Array.from({ length: 40 }, () => randomBytes(60_000));

/** Starts an app, the load balancer and the nodes. A cookie named `node` chooses one, so that a test can. */
async function startSet(rig) {
  let post = "first draft";
  const app = await rig.server({
    "/": (request, response) =>
      send(request, response, '<!doctype html><link rel="icon" href="data:,"><title>Home</title>', {
        "content-type": "text/html",
      }),
    "/post": async (request, response) => {
      if (request.method === "PUT") post = Buffer.concat(await request.toArray()).toString();
      send(request, response, post);
    },
    ...Object.fromEntries(files.map((body, i) => [`/${i}.bin`, body])),
  });
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;

  const [key, siteFile, config, hostsFile] = ["site.key", "site.json", "haproxy.cfg", "hosts"].map((name) =>
    join(rig.folder, name),
  );
  const keys = [execFileSync(binary, ["keygen", "--out", key]).toString().trim()];
  const routes = [{ match: `${url}/*` }];
  writeFileSync(
    siteFile,
    JSON.stringify({ site: "set", keys, consent: "granted", waitMs: 12_000, leaseWaitMs: 20_000, routes }),
  );
  writeFileSync(hostsFile, hosts.map((host) => `${host} nodes\n`).join(""));
  const example = readFileSync(new URL("../../examples/compose/haproxy.cfg", import.meta.url), "utf8");
  const sticky = hosts.map((_, i) => `  use-server node${i + 1} if { req.cook(node) -m str ${i} }\n`).join("");
  const local = example
    .replace(/bind :443.*/, `bind 127.0.0.1:${port}`)
    .replace("bind :80", `bind 127.0.0.1:${await freePort()}`);
  writeFileSync(config, local.replaceAll("172.30.0.", "127.0.0.") + sticky);

  /** Starts a node that has 512 MB, and its own /etc/hosts in place of a cluster's DNS. */
  const start = async (i) => {
    const node = rig.spawn("unshare", [
      ...[
        "--mount",
        "sh",
        "-c",
        'mount --bind "$0" /etc/hosts && exec prlimit --data=512000000 "$@"',
        hostsFile,
        binary,
      ],
      ...[
        "front",
        url,
        "--upstream",
        app.url,
        "--site",
        siteFile,
        "--key",
        key,
        "--data",
        join(rig.folder, `front${i}`),
      ],
      ...[
        "--gateway",
        `${hosts[i]}:8080`,
        "--admin",
        `${hosts[i]}:4090`,
        "--listen",
        `/ip4/${hosts[i]}/tcp/0`,
        "--stun",
        `127.0.0.1:${3481 + i}`,
      ],
      ...[
        "--discover",
        "nodes:4090",
        "--trusted-proxy",
        "127.0.0.1",
        "--surge",
        "always",
        "--drain",
        "4s",
        "--grace",
        "30s",
      ],
    ]);
    node.status = async () => (await fetch(`http://${hosts[i]}:4090/status`)).json();
    await eventually("the node is ready", async () => {
      assert.equal(node.exitCode, null, node.output);
      return (await fetch(`http://${hosts[i]}:4090/readyz`).catch(() => ({}))).ok;
    });
    return node;
  };
  const nodes = await Promise.all(hosts.map((_, i) => start(i)));
  for (const node of nodes)
    await eventually("the nodes have found each other", async () => (await node.status()).siblings === 2);
  const balancer = rig.spawn("haproxy", ["-db", "-f", config]);
  await eventually("the site is up", async () => (await fetch(`${url}/_crowdcache/readyz`).catch(() => ({}))).ok);

  /** Opens the home page at one node, or at any. */
  const visit = async (node) => {
    const context = await rig.context();
    if (node !== undefined) await context.addCookies([{ name: "node", value: String(node), url }]);
    const page = await rig.visit({ context, url, consent: false, ready: false });
    assert.ok(await page.evaluate(() => crowdcache.ready), `${page.warnings}`);
    return page;
  };
  return { url, nodes, balancer, start, visit };
}

test("visitors at different nodes meet, and all see an edit", async (rig) => {
  const { url, nodes, visit } = await startSet(rig);
  const holder = await visit(0);
  await expectRead(holder, "/0.bin", files[0]);
  await listed(holder, "/0.bin");
  const pages = [holder, await visit(1), await visit(2)];
  for (const node of nodes) assert.equal((await node.status()).browsers, 1);
  for (const page of pages.slice(1)) await expectRead(page, "/0.bin", files[0], /detail=peer/);

  for (const page of pages) {
    await expectRead(page, "/post", "first draft");
    await listed(page, "/post");
  }
  await fetch(`${url}/post`, { method: "PUT", body: "edited" });
  for (const page of pages)
    await eventually("it sees the edit", async () => {
      const { text, cache } = await read(page, "/post");
      assert.doesNotMatch(cache, /lease-timeout/);
      return text === "edited";
    });
  for (const host of hosts) assert.equal(await (await fetch(`http://${host}:8080/post`)).text(), "edited");
});

test("a rolling restart under load fails no request, and gets no body wrong", async (rig, t) => {
  const { url, nodes, balancer, start, visit } = await startSet(rig);
  const pages = [await visit(), await visit(), await visit()];
  const faults = [];
  let [running, requests] = [true, 0];
  const load = async (get) => {
    for (; running; await sleep(40)) {
      const i = requests++ % files.length;
      // Every other one is new to all the caches.
      const path = `/${i}.bin?${i % 2 ? requests : ""}`;
      const digest = await get(path).catch((error) => `${error} ${error.cause ?? ""}`);
      if (digest !== sha256(files[i])) faults.push(`${path}: ${digest}`);
    }
  };
  const asClient = async (path) => sha256(Buffer.from(await (await fetch(url + path)).arrayBuffer()));
  const asBrowser = (page) => async (path) => (await read(page, path, { plain: true })).digest;
  const loads = [asClient, asClient, ...pages.map(asBrowser)].map(load);
  rig.defer(() => (running = false));

  let peakMB = 0;
  for (const [i, node] of nodes.entries()) {
    await sleep(1000);
    peakMB = Math.max(peakMB, readFileSync(`/proc/${node.pid}/status`, "utf8").match(/VmHWM:\s+(\d+)/)[1] / 1000);
    const from = balancer.output.length;
    assert.deepEqual(await node.stop("SIGTERM"), [0, null], node.output);
    nodes[i] = await start(i);
    await eventually("the load balancer has it again", () => balancer.output.includes(`node${i + 1} is UP`, from));
  }
  running = false;
  await Promise.all(loads);
  t.diagnostic(`${requests} requests; a node took up to ${Math.round(peakMB)} MB`);
  assert.deepEqual(faults, []);
  const attached = async () =>
    (await Promise.all(nodes.map((node) => node.status()))).reduce((sum, { browsers }) => sum + browsers, 0);
  await eventually("every browser has a node again", async () => (await attached()) === pages.length);
});
