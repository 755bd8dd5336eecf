// Real nodes, real origins and a real browser, for one test at a time.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test as nodeTest } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const binary = process.env.BINARY ?? fileURLToPath(new URL("../../bin/crowdcache", import.meta.url));
export const sha256 = (body, encoding = "hex") => createHash("sha256").update(body).digest(encoding);
export const shareable = { "cache-control": "public, max-age=300" };

let browser;
after(async () => (await browser)?.close());

/** Waits for something that happens in the background. The limit only keeps a broken test from hanging. */
export async function eventually(what, check) {
  for (const limit = Date.now() + 30_000; Date.now() < limit; await sleep(50)) {
    const value = await check();
    if (value) return value;
  }
  assert.fail(`gave up waiting until ${what}`);
}

/** Declares a test that gets a Rig. */
export function test(name, run) {
  nodeTest(name, { timeout: 300_000 }, async (t) => {
    const rig = new Rig(t);
    t.after(() => rig.close());
    await run(rig, t);
    assert.deepEqual(rig.pageErrors, []);
  });
}

/** Records what a page does with WebRTC. */
function spy() {
  window.connections = [];
  if (!window.RTCPeerConnection) return;
  window.RTCPeerConnection = class extends RTCPeerConnection {
    constructor(config) {
      super(config);
      window.connections.push(this);
    }
  };
}

class Rig {
  folder = mkdtempSync(join(tmpdir(), "crowdcache-"));
  host = "127.0.0.1";
  listen = ["/ip4/127.0.0.1/tcp/0"];
  nodes = [];
  pageErrors = [];
  #closers = [];

  constructor(t) {
    this.t = t;
  }

  async close() {
    for (const close of this.#closers.reverse()) await close();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }

  /** Has something closed with the test. */
  defer(close) {
    this.#closers.push(close);
  }

  /** Starts a process that is killed with the test. */
  spawn(command, args, options) {
    const child = spawn(command, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
    const exited = once(child, "exit");
    child.output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (child.output += data));
    child.stop = (signal = "SIGKILL") => child.kill(signal) && exited;
    this.#closers.push(() => child.stop(options?.killSignal));
    return child;
  }

  /** Starts a server. Each of its `files` is a body, or a function of the request and response. */
  async server(files = {}) {
    const server = createServer((request, response) => {
      const { pathname } = new URL(request.url, "http://host");
      server.seen.push({ pathname, url: request.url, headers: request.headers });
      const file = server.files[pathname];
      if (typeof file === "function") return file(request, response);
      if (file === undefined) return response.writeHead(404).end();
      send(request, response, file);
    });
    await once(server.listen(0, this.host), "listening");
    this.#closers.push(() => server.close().closeAllConnections());
    return Object.assign(server, {
      files,
      seen: [],
      url: `http://${this.host}:${server.address().port}`,
      count: (path) => server.seen.filter(({ pathname }) => pathname === path).length,
    });
  }

  /**
   * Starts a site whose routes cover its own /c/ and all of a third party, and a
   * witness for it. Its waits are long, so that a busy machine turns no hit into a miss.
   */
  async site({ route = {}, file = {}, witness = true, tag = "", sw = false, head = "", headers = {} } = {}) {
    [this.origin, this.thirdParty] = [await this.server(), await this.server()];
    this.key = join(this.folder, "site.key");
    this.file = {
      site: "test",
      keys: [execFileSync(binary, ["keygen", "--out", this.key]).toString().trim()],
      waitMs: 12_000,
      leaseWaitMs: 20_000,
      routes: [`${this.origin.url}/c/*`, `${this.thirdParty.url}/*`].map((match) => ({ match, ...route })),
      ...file,
    };
    writeFileSync(join(this.folder, "site.json"), JSON.stringify(this.file));
    const { web } = await this.node(...(witness ? ["--key", this.key] : []));
    const text = (type, body) => (_, response) =>
      response.writeHead(200, { "content-type": type, ...headers }).end(body());
    const attributes = `data-site="/crowdcache.json" ${sw ? 'data-sw="/crowdcache-sw.js"' : ""} ${tag}`;
    const page = `<!doctype html><link rel="icon" href="data:,"><script type="module" src="${web}/crowdcache.js" ${attributes}></script>${head}<body>`;
    Object.assign(this.origin.files, {
      "/": text("text/html", () => page),
      "/crowdcache.json": text("application/json", () => JSON.stringify({ nodes: [web], ...this.file })),
      "/crowdcache-sw.js": text("text/javascript", () => `importScripts("${web}/crowdcache-sw.js");`),
    });
    this.page = page;
  }

  /** Starts a node that takes browsers, and is a gateway to the origin. */
  node(...args) {
    return this.nodeOf(binary, ...args);
  }

  async nodeOf(program, ...args) {
    const live = this.nodes.filter((node) => node.exitCode === null && node.signalCode === null);
    const node = this.spawn(program, [
      ...["peer", "--site", join(this.folder, "site.json"), "--data", join(this.folder, `node${this.nodes.length}`)],
      ...this.listen.flatMap((addr) => ["--listen", addr]),
      ...["--web", `${this.host}:0`, "--admin", ":0"],
      ...["--gateway", "127.0.0.1:0", "--origin", this.origin.url],
      ...live.flatMap(({ addr }) => ["--bootstrap", addr]),
      ...args,
    ]);
    this.nodes.push(node);
    for (const name of ["web", "admin", "gateway"]) {
      node[name] = await eventually(
        `a node serves: ${node.output}`,
        () => node.output.match(`${name}=(http\\S+)`)?.[1],
      );
    }
    node.status = async () => (await fetch(`${node.admin}/status`)).json();
    node.addr = (await node.status()).addrs[0];
    for (const other of [node, ...live]) {
      await eventually("the nodes know each other", async () => (await other.status()).routingTable >= live.length);
    }
    return node;
  }

  /** Returns a new browser profile. */
  async context(options) {
    browser ??= chromium.launch({ executablePath: process.env.HEADLESS, args: ["--disable-gpu"] });
    const context = await (await browser).newContext(options);
    this.#closers.push(() => context.close());
    await context.addInitScript(spy);
    return context;
  }

  /** Opens the page in a new profile, or in the given one, and waits for the shim. */
  async visit({ context, url = this.origin.url, consent = true, init, arg, ready = true } = {}) {
    const page = await (context ?? (await this.context())).newPage();
    page.warnings = [];
    page.on("console", (message) => message.text().startsWith("crowdcache:") && page.warnings.push(message.text()));
    page.on("pageerror", (error) => this.pageErrors.push(error.message));
    if (init) await page.addInitScript(init, arg);
    await page.goto(url);
    if (consent) await page.evaluate(() => window.crowdcache?.consent(true));
    if (ready) assert.ok(await page.evaluate(() => crowdcache.ready), `not ready: ${page.warnings}`);
    return Object.assign(page, { stats: () => page.evaluate(() => crowdcache.stats()) });
  }

  /** Has a visitor read a path, and waits until it is listed as a holder. */
  async holder(path, options) {
    const page = await this.visit(options);
    await read(page, path);
    await listed(page, path);
    return page;
  }
}

/** Serves a shareable body, with ranges. */
export function send(request, response, body, headers = {}) {
  const [, from, to] = request.headers.range?.match(/^bytes=(\d+)-(\d*)$/) ?? [];
  const last = Math.min(Number(to || Infinity), body.length - 1);
  const part = from ? body.subarray(Number(from), last + 1) : body;
  response.writeHead(from ? 206 : 200, {
    ...shareable,
    "accept-ranges": "bytes",
    "content-length": Buffer.byteLength(part),
    ...(from && { "content-range": `bytes ${from}-${last}/${body.length}` }),
    ...headers,
  });
  response.end(part);
}

/** Fetches in a page, through crowdcache.fetch or with `plain` the page's own. */
export function read(page, url, { plain, ...init } = {}) {
  return page.evaluate(
    async ([url, init, plain]) => {
      const response = await (plain ? fetch : crowdcache.fetch)(url, init);
      const body = await response.arrayBuffer();
      const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", body));
      return {
        status: response.status,
        headers: Object.fromEntries(response.headers),
        cache: response.headers.get("cache-status")?.replace("crowdcache; ", ""),
        digest: [...digest].map((byte) => byte.toString(16).padStart(2, "0")).join(""),
        text: body.byteLength < 1000 ? new TextDecoder().decode(body) : undefined,
      };
    },
    [url, init, plain],
  );
}

export async function expectRead(page, url, body, cache, init) {
  const got = await read(page, url, init);
  assert.equal(got.digest, sha256(body), `${url}: a wrong body, ${got.text}, with ${got.cache}`);
  if (cache) assert.match(got.cache ?? "none", cache, `${url} came with ${got.cache}`);
  return got;
}

/** Waits until a page has its own copy. Its announcement is then ahead of any new visitor's lookup. */
export async function listed(page, url) {
  await eventually(
    "it has a copy",
    async () => (await read(page, url, { method: "HEAD" })).cache === "hit; detail=local",
  );
}

/** Waits until a site's own worker has the reader. Until then the page has one of its own, which stops at that moment. */
export async function underWorker(page, routedPath = "/c/probe") {
  await eventually("the worker has the reader", () =>
    page
      .evaluate(`fetch("${routedPath}", { method: "HEAD" }).then(({ headers }) => headers.get("cache-status"))`)
      .then((status) => status && !status.includes("no-peers")),
  );
  return page;
}

/** Resolves to the blobs in a page's database, each as its name and length. */
export function stored(page) {
  return page.evaluate(async () => {
    const result = (request) =>
      new Promise((resolve) => Object.assign(request, { onsuccess: () => resolve(request.result) }));
    const db = await result(indexedDB.open("crowdcache"));
    const sizes = db.transaction("sizes").objectStore("sizes");
    const [keys, lengths] = await Promise.all([result(sizes.getAllKeys()), result(sizes.getAll())]);
    db.close();
    return keys.map(([, name], i) => [name, lengths[i]]);
  });
}

/** Waits until a page's database has some number of records. They are written behind the responses. */
export const saved = (page, count) =>
  eventually(
    `it has saved ${count} copies`,
    async () => (await stored(page)).filter(([name]) => name[0] === "r").length >= count,
  );

export async function clearHttpCache(page) {
  await (await page.context().newCDPSession(page)).send("Network.clearBrowserCache");
}

/** The bytes that WebRTC itself says a page has received on data channels. */
export function receivedOverWebRtc(page) {
  return page.evaluate(async () => {
    // Chromium repeats a report for 50 ms, and the shim has asked for one as the channel opened.
    await new Promise((resolve) => setTimeout(resolve, 60));
    const open = connections.filter((pc) => pc.connectionState !== "closed");
    const reports = await Promise.all(open.map(async (pc) => [...(await pc.getStats()).values()]));
    return reports
      .flat()
      .reduce((sum, { type, bytesReceived }) => sum + (type === "data-channel" ? bytesReceived : 0), 0);
  });
}

/** Resolves to one of a node's metrics that has no labels. */
export async function metric({ admin }, name) {
  const text = await (await fetch(`${admin}/metrics`)).text();
  return Number(text.match(new RegExp(`^${name} (.+)`, "m"))[1]);
}
