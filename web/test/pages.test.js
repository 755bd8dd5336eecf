// Visitors to an ordinary site, with the timeouts that `init` writes.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";
import {
  arrive,
  common,
  connected,
  follow,
  holds,
  ordinarySite,
  pages,
  picture,
  picturesOf,
  seed,
  sourcesOf,
  typed,
} from "./ordinary.js";
import { binary, eventually, read, receivedOverWebRtc, test } from "./rig.js";

const [first, second, third] = pages;
const secondPage = [second, ...picturesOf(second)];
const since = (rig, mark) => rig.origin.seen.slice(mark).map(({ url }) => url);
const nodeUploads = async (rig) => (await rig.nodes[0].status()).uploadedBytes;

test("a later page comes from a neighbour, HTML and all, and costs the origin no request", async (rig) => {
  await ordinarySite(rig);
  const holder = await seed(rig);
  const tab = await arrive(rig);
  await connected(tab);
  const [mark, fromNode, uploaded] = [
    rig.origin.seen.length,
    await nodeUploads(rig),
    (await holder.stats()).bytes.uploaded,
  ];

  const outcomes = await follow(tab, second);
  assert.deepEqual(sourcesOf(outcomes, secondPage), ["peer", "peer", "peer", "peer"]);
  // The pictures are 180 KB, which compress to about half. What the first page loaded is not sent again.
  const sent = (await holder.stats()).bytes.uploaded - uploaded;
  assert.ok(sent > 90_000 && sent < 110_000, `${sent} bytes were sent`);

  // A browser looks for a new worker a second or so after a navigation.
  await tab.waitForTimeout(3000);
  assert.deepEqual(since(rig, mark), []);
  assert.equal(await nodeUploads(rig), fromNode);
  assert.deepEqual(tab.warnings, []);
});

test("a visitor who only hits never loads the engine", async (rig) => {
  await ordinarySite(rig);
  await seed(rig);
  const context = await rig.context();
  const fromNode = new Set();
  context.on(
    "request",
    (request) => request.url().startsWith(rig.file.nodes[0]) && fromNode.add(new URL(request.url()).pathname),
  );
  const tab = await arrive(rig, { context });
  await holds(tab, [first, ...common, ...picturesOf(first)]);
  await follow(tab, second);
  assert.deepEqual(
    [...fromNode].filter((path) => /engine/.test(path)),
    [],
  );
  assert.ok(fromNode.has("/crowdcache.js"));
});

test("with no route for the HTML, what the page uses still comes through the old page's channel", async (rig) => {
  await ordinarySite(rig, { html: false });
  await seed(rig, { html: false });
  const tab = await arrive(rig);
  await connected(tab);
  const mark = rig.origin.seen.length;
  // The new page can open none of its own.
  await tab.addInitScript("delete window.RTCPeerConnection");
  assert.deepEqual(sourcesOf(await follow(tab, second), picturesOf(second)), ["peer", "peer", "peer"]);
  assert.deepEqual(since(rig, mark), [second]);
});

test("several neighbours each send a part of a page", async (rig) => {
  const many = Array.from({ length: 24 }, (_, i) => `/more-${i}.svg`);
  await ordinarySite(rig);
  for (const src of many) rig.origin.files[src] = picture(10_000);
  rig.origin.files[second] = typed("text/html", rig.markup(second, many.map((src) => `<img src="${src}">`).join("")));
  const holders = [await seed(rig), await seed(rig)];
  for (const holder of holders) await holds(holder, [...common, first, ...picturesOf(first), ...secondPage, ...many]);
  const tab = await arrive(rig);
  await eventually("it has both", async () => (await tab.stats()).channels === 2);
  const uploads = () => Promise.all(holders.map(async (holder) => (await holder.stats()).bytes.uploaded));
  const before = await uploads();
  assert.deepEqual(new Set(sourcesOf(await follow(tab, second), [...secondPage, ...many])), new Set(["peer"]));
  const sent = (await uploads()).map((bytes, i) => bytes - before[i]);
  assert.ok(Math.min(...sent) > 0 && sent[0] + sent[1] < 250_000, `they sent ${sent}`);
});

test("pointing at a link pulls its page, which then needs no neighbour", async (rig) => {
  await ordinarySite(rig);
  const holder = await seed(rig);
  const tab = await arrive(rig);
  await connected(tab);
  const mark = rig.origin.seen.length;
  await tab.hover(`a[href="${third}"]`); // Nobody has it, and that is no reason to ask the origin.
  await tab.waitForTimeout(300);
  await tab.hover(`a[href="${second}"]`);
  await eventually(
    "the page has come",
    async () => (await receivedOverWebRtc(tab)) >= Math.max(90_000, (await holder.stats()).bytes.uploaded),
  );
  await holder.close();
  assert.deepEqual(sourcesOf(await follow(tab, second), secondPage), ["peer", "peer", "peer", "peer"]);
  assert.deepEqual(since(rig, mark), []);
});

test("a visitor offers what its first page and fetches none of it again", async (rig) => {
  await ordinarySite(rig);
  const firstPage = [first, ...common, ...picturesOf(first)];
  const holder = await arrive(rig);
  await holds(holder, firstPage);
  // Once for the visitor, and once for the witness.
  for (const path of firstPage) assert.equal(rig.origin.count(path), 2, path);

  const tab = await arrive(rig, { url: rig.origin.url + third });
  await connected(tab);
  assert.deepEqual(sourcesOf(await follow(tab, first), [first, ...picturesOf(first)]), [
    "peer",
    "peer",
    "peer",
    "peer",
  ]);
  assert.equal(rig.origin.count(picturesOf(first)[0]), 2);
});

test("without consent the node serves, and what the HTTP cache has is not fetched again", async (rig) => {
  const thirdParty = await rig.server({ "/logo.svg": picture() });
  const edit = (file) => file.routes.push({ match: `${thirdParty.url}/*` });
  await ordinarySite(rig, { edit, extra: `<img src="${thirdParty.url}/logo.svg">` });
  await seed(rig);
  const tab = await arrive(rig, { consent: false });
  const [mark, logos] = [rig.origin.seen.length, thirdParty.seen.length];
  const outcomes = await follow(tab, second);
  assert.deepEqual(sourcesOf(outcomes, secondPage), ["node", "node", "node", "node"]);
  for (const path of [...common, "/logo.svg"])
    assert.equal(outcomes[path]?.reason ?? "browser-cache", "browser-cache", path);
  assert.equal((await read(tab, common[1], { plain: true })).cache, "fwd=bypass; detail=browser-cache");
  assert.ok((await tab.stats()).bytes.node < 190_000);
  assert.deepEqual([since(rig, mark), thirdParty.seen.length], [[], logos]);
  assert.equal(await tab.evaluate(() => connections.length), 0);
});

const witnessed = (tab, page) =>
  eventually("the witness has it", async () => /^hit/.test((await read(tab, page, { method: "HEAD" })).cache));

test("a page that a navigation missed is shared next, by its route's cookie and with no consent, unless it is personal", async (rig) => {
  await ordinarySite(rig, {
    html: false,
    edit: (file) => file.routes.push({ match: `${rig.origin.url}/*.html`, cookies: ["lang"] }),
  });
  rig.origin.files[third] = typed("text/html", rig.markup(third), { "cache-control": "private, max-age=60" });
  const visit = async () => {
    const tab = await arrive(rig, { consent: false });
    await tab.evaluate('document.cookie = "lang=ja"');
    return tab;
  };
  const early = await visit();
  for (const page of [third, second]) await follow(early, page);
  await witnessed(early, second);
  const tab = await visit();
  assert.equal((await follow(tab, second))[second].source, "node");
  assert.equal((await follow(tab, third))[third].source, "origin");
  assert.equal(rig.origin.count(third), 2);
});

test("a missed page is shared although its link was followed the moment that the last page had loaded", async (rig) => {
  await ordinarySite(rig);
  const hasty = `<script>onload = () => setTimeout(() => location.assign("${second}"), 40)</script>`;
  rig.origin.files[third] = typed("text/html", rig.markup(third, hasty), { "cache-control": "private" });
  const slow = rig.origin.files[second];
  rig.origin.files[second] = (request, response) => setTimeout(slow, 300, request, response);
  const tab = await arrive(rig, { consent: false });
  await tab.click(`a[href="${third}"]`);
  await tab.waitForURL(`**${second}`);
  await witnessed(tab, second);
});

test("a missed page is shared although its visitor left it before the engine had loaded", async (rig) => {
  await ordinarySite(rig);
  const withholdEngine = (page) => {
    if (location.pathname !== page) return;
    HTMLHeadElement.prototype.append = function (link) {
      if (link.href?.endsWith("/engine.js")) window.withheld = true;
      else this.appendChild(link);
    };
  };
  const tab = await arrive(rig, { consent: false, init: withholdEngine, arg: second });
  await follow(tab, second);
  await tab.waitForFunction("window.withheld");
  await follow(tab, first);
  await witnessed(tab, second);
});

test("a purged page comes neither from a neighbour nor from the HTTP cache", async (rig) => {
  await ordinarySite(rig);
  await seed(rig);
  const tab = await arrive(rig);
  await connected(tab);
  await tab.hover(`a[href="${second}"]`);
  await eventually("the page has come", async () => (await receivedOverWebRtc(tab)) > 90_000);

  for (const page of [first, second])
    rig.origin.files[page] = typed("text/html", rig.markup(page, "<h1>corrected</h1>"));
  const swarm = ["--site", "crowdcache.json", "--bootstrap", (await rig.nodes[0].status()).addrs[0], "--key", rig.key];
  execFileSync(binary, ["purge", ...swarm, rig.origin.url + first, rig.origin.url + second], { cwd: rig.folder });
  await eventually("it has heard", async () => /^fwd=/.test((await read(tab, second, { method: "HEAD" })).cache));
  for (const page of [second, first]) {
    await follow(tab, page);
    assert.equal(await tab.locator("h1").count(), 1, page);
  }
});

test("a copy answers with no page, node or origin", async (rig) => {
  await ordinarySite(rig);
  const tab = await seed(rig);
  const cdp = await tab.context().newCDPSession(tab);
  await cdp.send("ServiceWorker.enable");
  await tab.goto("about:blank");
  await cdp.send("ServiceWorker.stopAllWorkers");
  await rig.nodes[0].stop();
  rig.origin.close().closeAllConnections();
  const response = await tab.goto(rig.origin.url + second);
  assert.equal(response.headers()["cache-status"], "crowdcache; hit; detail=local");
  for (const path of picturesOf(second))
    assert.equal((await read(tab, path, { plain: true })).cache, "hit; detail=local");
});

for (const [name, next] of Object.entries({
  "the next page": (tab) => tab.click(`a[href="${second}"]`),
  "a page that stays open": (tab) => tab.clock.fastForward(61_000),
})) {
  test(`"shim": false reaches ${name} once the site file is ten minutes old`, async (rig) => {
    await ordinarySite(rig);
    const context = await rig.context();
    await context.clock.install();
    const tab = await arrive(rig, { context });
    rig.file.shim = false;
    await tab.clock.setSystemTime(Date.now() + 9 * 60_000);
    await follow(tab, third);
    assert.equal(await tab.evaluate(() => crowdcache.ready), true);
    await tab.clock.setSystemTime(Date.now() + 10 * 60_000);
    await next(tab);
    const left = async () =>
      [...(await navigator.serviceWorker.getRegistrations()), ...(await indexedDB.databases())].length;
    await eventually("nothing is left", async () => (await tab.evaluate(left).catch(() => 1)) === 0);
  });
}

/** Has a new visitor follow a link, go back and go forward. Resolves to the reasons why a page was not restored. */
async function backAndForward(rig, browser) {
  const init = () => addEventListener("pageshow", ({ persisted }) => Object.assign(window, { persisted }));
  const tab = await arrive(rig, { context: await browser.newContext(), init });
  await connected(tab);
  await follow(tab, second);
  await connected(tab);

  // The driver loses track of a page that is restored, so this asks the browser itself.
  const cdp = await tab.context().newCDPSession(tab);
  const evaluate = async (expression) =>
    (await cdp.send("Runtime.evaluate", { expression, awaitPromise: true, returnByValue: true }).catch(() => ({})))
      .result?.value;
  for (const [step, page] of [
    ["back", first],
    ["forward", second],
  ]) {
    await evaluate(`history.${step}()`);
    await eventually(
      `it has gone ${step}`,
      async () => (await evaluate("window.persisted !== undefined && document.title")) === page,
    );
    const why = 'performance.getEntriesByType("navigation")[0].notRestoredReasons.reasons.map(({ reason }) => reason)';
    if (!(await evaluate("window.persisted"))) return (await evaluate(why)) ?? ["unknown"];
    await eventually("it has a neighbour again", async () => (await evaluate("crowdcache.stats()"))?.channels > 0);
  }
  return [];
}

test("back and forward use the page cache, and the page shares again", async (rig, t) => {
  await ordinarySite(rig);
  const holder = await seed(rig);
  // The headless shell has no such cache.
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-gpu"],
    ignoreDefaultArgs: ["--disable-back-forward-cache"],
  });
  rig.defer(() => browser.close());

  // A busy Chromium may freeze a page before it has seen a closed channel end. One left open would fail every time.
  let reasons = await backAndForward(rig, browser);
  for (let visitors = 1; visitors < 5 && reasons.join() === "rtc"; visitors++) {
    t.diagnostic("a page was frozen before its channel had ended");
    reasons = await backAndForward(rig, browser);
  }
  assert.deepEqual(reasons, []);
  assert.ok((await holder.stats()).channels > 0);
});
