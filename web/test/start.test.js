// The start page of a node in front, with the site file that `crowdcache front` writes.

import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { navigate, seedFront, startFront } from "./front.js";
import { picture, typed } from "./ordinary.js";
import { eventually, saved, test } from "./rig.js";
import { replyChunk, tamper } from "./tamper.js";

const pictures = [1, 2, 3].map((n) => `/${n}.svg`);
const pictureBytes = 200_000;
const screenshot = (name) => fileURLToPath(new URL(`screenshots/${name}.png`, import.meta.url));

/** The page's analytics. They report once for each load. */
function analytics() {
  window.ran = (window.ran ?? 0) + 1;
  const [referrer, length] = [document.referrer, history.length];
  addEventListener("load", () =>
    setTimeout(() => {
      const widths = [...document.images].map((image) => image.naturalWidth);
      const seen = { url: location.href, referrer, length, ran, widths, mode: document.compatMode };
      const body = JSON.stringify({ ...seen, scrolled: scrollY > 1000, target: document.querySelector(":target")?.id });
      fetch("/report", { method: "POST", body });
    }, 300),
  );
}

/** Starts an app with a story, a front before it, another site that links to it, and a first visitor. */
async function surge(rig, { headers, nonce = "", ...options } = {}) {
  const reports = [];
  const story = `<!doctype html><html lang="en"><head><meta charset="utf-8"><title>Café</title><link rel="icon" href="data:,">
    <link rel="stylesheet" href="/site.css"><script src="/analytics.js" ${nonce}></script></head>
    <body>${pictures.map((src) => `<img alt="" src="${src}">`).join("")}<p id="end">the story</p></body></html>`;
  const app = await rig.server({
    "/story": typed("text/html", story, headers),
    "/light": typed("text/html", "<!doctype html><link rel=icon href=data:,><p>a note"),
    "/site.css": typed("text/css", "#end { margin: 3000px 0 }"),
    "/analytics.js": typed("text/javascript", `(${analytics})()`),
    ...Object.fromEntries(pictures.map((src) => [src, picture(pictureBytes)])),
    "/report": async (request, response) => {
      reports.push(JSON.parse(Buffer.concat(await request.toArray())));
      response.end();
    },
  });
  const front = await startFront(rig, app.url, { surge: "always", ...options });
  const url = `${front.url}/story?utm_source=a#end`;
  const linking = await rig.server({
    "/": typed("text/html", `<link rel="icon" href="data:,"><a href="${url}">a link</a>`),
    "/auto": typed("text/html", `<body onload="setTimeout(() => location = '${url}', 100)">`),
  });
  const from = `${linking.url.replace("127.0.0.1", "localhost")}/`;

  const first = await seedFront(rig, `${front.url}/story`);
  await saved(first, 3 + pictures.length);
  await eventually("the first visitor has reported", () => reports.length > 0);
  reports.length = 0;
  const widths = pictures.map(() => 7);
  const whole = { url, referrer: from, ran: 1, widths, mode: "CSS1Compat", scrolled: true, target: "end" };
  return { app, front, first, from, reports, whole, before: (await front.status()).front };
}

/** Has a new visitor click the link on the other site. */
async function click(rig, { from }, { init, ...options } = {}) {
  const tab = await (await rig.context(options)).newPage();
  tab.on("pageerror", (error) => rig.pageErrors.push(error.message));
  tab.problems = [];
  tab.on("console", (message) => message.type() === "error" && tab.problems.push(message.text()));
  await tab.goto(from);
  if (init) await tab.addInitScript(init);
  tab.historyLength = await tab.evaluate("history.length");
  await tab.click("a", { noWaitAfter: true });
  return tab;
}

/** Checks that a visitor has had one start page, and has ended on the whole story. Resolves to what the site has sent. */
async function expectStory({ front, reports, whole, before }, tab) {
  await eventually("the story reports", () => reports.length > 0);
  const [{ length, ...report }] = reports;
  assert.deepEqual(report, whole);
  if (tab) {
    assert.equal(length, tab.historyLength + 1);
    assert.equal(await tab.title(), "Café");
    assert.deepEqual(await tab.evaluate("[document.adoptedStyleSheets.length, document.children.length]"), [0, 1]);
  }
  const { startPages, sentBytes } = (await front.status()).front;
  assert.deepEqual([startPages - before.startPages, reports.length], [1, 1]);
  return sentBytes - before.sentBytes;
}

test("a newcomer has the page from a neighbour, at its URL and with its referrer, fragment and history", async (rig) => {
  const site = await surge(rig);
  const tab = await click(rig, site);
  const sent = await expectStory(site, tab);
  assert.ok(sent < 45_000, `the site sent ${sent} bytes`);
  assert.deepEqual(tab.problems, []);
  assert.deepEqual(["/story", ...pictures].map(site.app.count), [1, 1, 1, 1]);
  await eventually(
    "it reports what it has had",
    async () => (await site.front.status()).front.peerBytes > pictureBytes,
  );

  await tab.goBack();
  assert.equal(tab.url(), site.from);
  await tab.goForward();
  await tab.waitForSelector("#end:target");

  // The next newcomer has it from this one.
  await site.first.close();
  await eventually("it holds the page again", async () => (await navigate(site.whole.url)).isStart);
  await eventually("it has reported", () => site.reports.length === 2);
  Object.assign(site, { before: (await site.front.status()).front }).reports.length = 0;
  assert.ok((await expectStory(site, await click(rig, site))) < 45_000);
});

test("only a person from outside gets the start page, for a page that is shared, held and heavy", async (rig) => {
  const { front, first, whole } = await surge(rig);
  await (await first.context().newPage()).goto(`${front.url}/light`);
  for (const headers of [
    { "sec-fetch-dest": "" },
    { "sec-fetch-dest": "iframe" },
    { "sec-fetch-site": "same-origin" },
    { "sec-purpose": "prefetch" },
    { "user-agent": "Mozilla/5.0 (compatible; Googlebot/2.1)" },
    { "user-agent": "facebookexternalhit/1.1" },
    { cookie: "session=1" },
    { authorization: "Basic YTpi" },
  ]) {
    assert.match((await navigate(whole.url, headers)).body, /the story/, JSON.stringify(headers));
  }
  assert.ok((await navigate(whole.url, { cookie: "_ga=1" })).isStart);
  await eventually("the light page is shared", async () =>
    /hit/.test((await navigate(`${front.url}/light`)).headers["cache-status"]),
  );

  await first.context().close();
  await eventually("nobody holds it", async () => !(await navigate(whole.url)).isStart);
});

for (const [lack, init] of Object.entries({
  "no service worker": () => delete Navigator.prototype.serviceWorker,
  "no WebRTC": () => delete window.RTCPeerConnection,
  "storage refused": () => {
    const refusal = new DOMException("Access is denied.", "SecurityError");
    const refuse = () => {
      throw refusal;
    };
    Object.defineProperty(window, "localStorage", { get: refuse });
    indexedDB.open = refuse;
    navigator.serviceWorker.register = navigator.serviceWorker.getRegistration = () => Promise.reject(refusal);
  },
})) {
  test(`with ${lack}, the start page ends on the real one`, async (rig) => {
    const site = await surge(rig);
    await expectStory(site, await click(rig, site, { init }));
  });
}

test("with no JavaScript, the start page ends on the real one", async (rig) => {
  const site = await surge(rig);
  const tab = await click(rig, site, { javaScriptEnabled: false });
  await tab.waitForSelector("#end");
  assert.equal(tab.url(), site.whole.url.replace("#end", ""));
  assert.equal((await site.front.status()).front.startPages, site.before.startPages + 1);
});

test("when the only neighbour leaves midway, the node sends the rest", async (rig) => {
  const site = await surge(rig);
  await tamper(site.first, replyChunk, (fields) => (tampered > 6 ? undefined : fields));
  const tab = await click(rig, site);
  await site.first.waitForFunction("tampered > 6");
  await site.first.context().close();
  assert.ok((await expectStory(site, tab)) > pictureBytes / 2);
});

test("a neighbour that lies gets no byte into the page", async (rig) => {
  const site = await surge(rig);
  await tamper(site.first, replyChunk, (fields) => fields.with(-9, fields.at(-9) ^ 1));
  assert.ok((await expectStory(site, await click(rig, site))) > pictureBytes);
  assert.ok(await site.first.evaluate("tampered > 0"));
});

test("a silent neighbour costs a bounded wait, which the start page shows", async (rig) => {
  const site = await surge(rig);
  await tamper(site.first, replyChunk, () => undefined);
  const tab = await click(rig, site, { viewport: { width: 375, height: 600 } });
  await tab.waitForSelector("progress");
  assert.match(await tab.innerText("main"), /Loading from other visitors/);
  await expectStory(site, tab);
});

test("a page that has changed since its start page is reached by one navigation", async (rig) => {
  const site = await surge(rig, { consent: "ask" });
  const tab = await click(rig, site);
  await tab.waitForSelector("button");
  // As if the visitor had logged in meanwhile.
  await tab.context().addCookies([{ name: "session", value: "1", url: site.front.url, httpOnly: true }]);
  site.app.files["/story"] = (_, response) => response.writeHead(302, { location: "/light" }).end();
  await tab.click("text=Load it from other visitors", { noWaitAfter: true });
  await tab.waitForURL("**/light");
  assert.equal((await site.front.status()).front.startPages, site.before.startPages + 1);
});

for (const [choice, shares] of [
  ["Load it from other visitors", true],
  ["Wait for the busy server", false],
]) {
  test(`asked for consent, a newcomer can choose "${choice}"`, async (rig) => {
    const site = await surge(rig, { consent: "ask" });
    const [name, viewport] = shares
      ? ["desktop", { width: 1000, height: 600 }]
      : ["phone", { width: 375, height: 600 }];
    const tab = await click(rig, site, { viewport });
    await tab.waitForSelector("text=They will see your IP address");
    const { data } = await (await tab.context().newCDPSession(tab)).send("Page.captureScreenshot");
    mkdirSync(join(screenshot(name), ".."), { recursive: true });
    writeFileSync(screenshot(`start-${name}`), data, "base64");
    assert.equal(await tab.evaluate("connections.length"), 0);

    await tab.click(`text=${choice}`, { noWaitAfter: true });
    assert.equal((await expectStory(site, tab)) < 45_000, shares);
    assert.deepEqual(await tab.evaluate("[crowdcache.consent(), connections.length > 0]"), [shares, shares]);
    await tab.waitForSelector(`text=Sharing is ${shares ? "on" : "off"}`);
  });
}

for (const [policy, nonce] of [
  ["default-src 'self'; img-src 'self' data:", ""],
  ["script-src 'nonce-abc' 'strict-dynamic'; style-src 'self'", 'nonce="abc"'],
]) {
  test(`the start page works under "${policy}", and the real page keeps that`, async (rig) => {
    const site = await surge(rig, { nonce, headers: { "content-security-policy": policy } });
    const tab = await click(rig, site);
    assert.ok((await expectStory(site, tab)) < 45_000);
    assert.deepEqual(tab.problems, []);
    await assert.rejects(tab.addStyleTag({ content: "p { color: red }" }), /Content.Security.Policy/);
  });
}

test("Firefox has the page from a neighbour too", async (rig) => {
  const site = await surge(rig);
  const profile = join(rig.folder, "firefox");
  mkdirSync(profile);
  const args = ["--headless", "--no-remote", "--profile", profile, `${site.from}auto`];
  rig.spawn(process.env.FIREFOX, args, { env: { ...process.env, HOME: profile }, killSignal: "SIGTERM" });
  await expectStory(site);
  const uploaded = await site.first.evaluate(async () => (await crowdcache.stats()).bytes.uploaded);
  assert.ok(uploaded > (pictures.length * pictureBytes) / 2, `its neighbour sent ${uploaded} bytes`);
});
