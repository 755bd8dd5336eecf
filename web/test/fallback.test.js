import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { clearHttpCache, eventually, expectRead, test } from "./rig.js";

const body = randomBytes(100_000);
const without = (owner, name) => ({ init: `delete ${owner}.${name}` });

/** The policy that docs/browser.md gives, for a node. */
function documentedPolicy(node) {
  const manual = readFileSync(new URL("../../docs/browser.md", import.meta.url), "utf8");
  const policy = manual.match(/^Content-Security-Policy:([^`]+)/m)[1].replace(/\s+/g, " ");
  return policy
    .replaceAll("https://node.example.com", node)
    .replaceAll("wss://node.example.com", node.replace("http", "ws"));
}

for (const [name, { visit, policy, file, prepare, ready = false, cache = /^fwd=|none/, warning }] of Object.entries({
  "no WebRTC": {
    visit: without("window", "RTCPeerConnection"),
    ready: true,
    cache: /detail=node/,
    warning: /no WebRTC/,
  },
  "no service worker": {
    visit: without("Navigator.prototype", "serviceWorker"),
    ready: true,
    cache: /detail=node/,
    warning: /no service worker/,
  },
  "the documented CSP": { policy: (text) => text, ready: true, cache: /detail=node/ },
  "a CSP without connect-src": {
    policy: (text) => text.replace(/connect-src[^;]*/, "connect-src 'self'"),
    warning: /connect-src/,
  },
  "a node that takes no WebSocket": { policy: (text) => text.replace(/ws:\S+/, ""), warning: /no node answers/ },
  "a mistake in the site file": { file: { wait: 1 }, warning: /line 1: wait: unknown field; did you mean "waitMs"/ },
  "a number as text in the site file": { file: { waitMs: "3000" }, warning: /line 1: waitMs: / },
  "a misspelt consent in the site file": { file: { consent: "Ask" }, warning: /line 1: consent: / },
  "no site file": { prepare: (rig) => delete rig.origin.files["/crowdcache.json"], warning: /status 404/ },
})) {
  test(`with ${name} the page works${warning ? ", and the console says why once" : ""}`, async (rig) => {
    const headers = {};
    await rig.site({ sw: true, headers });
    rig.origin.files["/c/a"] = body;
    await (await fetch(`${rig.nodes[0].gateway}/c/a`)).arrayBuffer();
    if (policy) headers["content-security-policy"] = policy(documentedPolicy(rig.nodes[0].web));
    Object.assign(rig.file, file);
    prepare?.(rig);

    const page = await rig.visit({ ...visit, ready: false });
    assert.equal(await page.evaluate(() => crowdcache.ready), ready, String(page.warnings));
    await expectRead(page, "/c/a", body, cache);
    await expectRead(page, "/c/a", body, undefined, { plain: true });
    assert.equal(typeof (await page.stats()).bytes.origin, "number");
    assert.equal(page.warnings.length, warning ? 1 : 0, String(page.warnings));
    if (warning) assert.match(page.warnings[0], warning);
  });
}

test("a returning visitor's page works when every node is dead", async (rig) => {
  await rig.site({ sw: true, file: { waitMs: 1000 } });
  rig.origin.files["/c/a"] = body;
  const page = await rig.visit();
  await rig.nodes[0].stop();
  await page.reload(); // The loader is in the HTTP cache.
  assert.equal(await page.evaluate(() => crowdcache.ready), false);
  await expectRead(page, "/c/a", body, /no-peers/, { plain: true });

  await clearHttpCache(page);
  await page.reload();
  await expectRead(page, "/c/a", body, /no-peers/, { plain: true });
});

test("on plain http, crowdcache.fetch still shares", async (rig) => {
  rig.host = "192.0.2.1"; // the namespace's own address, which is no secure context
  await rig.site();
  rig.origin.files["/c/a"] = body;
  const get = (page, method) =>
    page.evaluate(async (method) => {
      const response = await crowdcache.fetch("/c/a", { method });
      return [isSecureContext, response.headers.get("cache-status"), (await response.blob()).size];
    }, method);
  const first = await rig.visit();
  await get(first, "GET");
  await eventually("it has a copy", async () => (await get(first, "HEAD"))[1].endsWith("local"));
  assert.deepEqual(await get(await rig.visit(), "GET"), [false, "crowdcache; hit; detail=peer", body.length]);
});
