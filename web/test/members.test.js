// Members and strangers behind `crowdcache front`, with a session cookie that no script can see.

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { startFront } from "./front.js";
import { typed } from "./ordinary.js";
import { eventually, listed, read, test } from "./rig.js";

/** Says who has asked. It is as careless as an app can be: nothing marks a member's response as theirs. */
const personal = (type, body, headers) => (request, response) => {
  const name = request.headers.cookie?.match(/session=(\w+)/)?.[1] ?? "stranger";
  response.writeHead(200, { "content-type": type, ...headers }).end(body(name));
};

const setsCookie = (cookie) => (_, response) => response.writeHead(200, { "set-cookie": cookie }).end();

async function startApp(rig, options) {
  const avatar = (name) => `<svg xmlns="http://www.w3.org/2000/svg" width="${name.length}" height="1"></svg>`;
  const app = await rig.server({
    "/": personal(
      "text/html",
      (name) =>
        `<!doctype html><link rel="icon" href="data:,"><h1>${name}</h1><img src="/me.svg"><a href="/">again</a>`,
    ),
    "/me.svg": personal("image/svg+xml", avatar),
    "/app/me": personal("text/plain", (name) => name, { "cdn-cache-control": "max-age=300" }),
    "/login": setsCookie("session=ann; HttpOnly; Path=/"),
    "/app/login": setsCookie("session=bob; HttpOnly; Path=/app"),
    "/logout": setsCookie("session=; Max-Age=0; Path=/"),
  });
  return { app, front: await startFront(rig, app.url, options) };
}

/** Returns a stranger whose service worker has its own copies of the page and of the API's answer. */
async function stranger(rig, front) {
  const tab = await rig.visit({ url: front.url });
  await tab.evaluate(() => Object.assign(document, { cookie: "_ga=GA1.1" }));
  await eventually("its worker has the page", async () => (await again(tab)).cache === "hit; detail=local");
  await read(tab, "/app/me", { plain: true });
  await listed(tab, "/app/me");
  return tab;
}

/** Follows the link, and resolves to whom the page and its picture are for. */
async function again(tab) {
  const [response] = await Promise.all([tab.waitForNavigation(), tab.click("a")]);
  const [name, width] = await tab.evaluate(() => [
    document.querySelector("h1").textContent,
    document.images[0].naturalWidth,
  ]);
  assert.equal(width, name.length, `${name} has another's picture`);
  return { name, cache: response.headers()["cache-status"].replace("crowdcache; ", "") };
}

const whoAmI = async (tab) => (await read(tab, "/app/me", { plain: true })).text;

test("a visitor who logs in gets no stranger's copy from their worker, and nobody gets theirs", async (rig) => {
  const { front } = await startApp(rig);
  const [ann, other] = [await stranger(rig, front), await stranger(rig, front)];
  await read(ann, "/login", { plain: true, method: "POST" });
  assert.equal(await whoAmI(ann), "ann");
  assert.deepEqual(await again(ann), { name: "ann", cache: "fwd=bypass; detail=cookie" });

  const newcomer = await stranger(rig, front);
  for (const tab of [other, newcomer])
    assert.deepEqual([(await again(tab)).name, await whoAmI(tab)], ["stranger", "stranger"]);

  await read(ann, "/logout", { plain: true, method: "POST" });
  const { name, cache } = await again(ann);
  assert.deepEqual([name, cache.split(";")[0]], ["stranger", "hit"]);
});

test("a cookie that neither the worker nor the front saw being set still makes a member", async (rig) => {
  const { front } = await startApp(rig);
  const tab = await stranger(rig, front);
  // As a sign-on service on another subdomain would.
  await tab.context().addCookies([{ name: "session", value: "sso", url: front.url, httpOnly: true }]);
  assert.deepEqual([await whoAmI(tab), (await again(tab)).name], ["sso", "sso"]);
});

test("a page that logs its visitor in has the member's pictures", async (rig) => {
  const { app, front } = await startApp(rig);
  const tab = await stranger(rig, front);
  app.files["/enter"] = personal("text/html", () => '<img src="/me.svg">', { "set-cookie": "session=ann; HttpOnly" });
  await tab.goto(`${front.url}/enter`);
  assert.equal(await tab.evaluate("document.images[0].naturalWidth"), "ann".length);
});

test("a script that logs in by a header, or asks for a part of a page, gets no shared copy", async (rig) => {
  const { front } = await startApp(rig);
  const tab = await stranger(rig, front);
  for (const headers of [{ "x-auth-token": "a" }, { "hx-request": "true" }, { accept: "application/json" }]) {
    assert.doesNotMatch((await read(tab, "/", { plain: true, headers })).cache, /hit/, JSON.stringify(headers));
  }
});

test("a cookie for one path makes a member there", async (rig) => {
  const { front } = await startApp(rig);
  const tab = await stranger(rig, front);
  await read(tab, "/app/login", { plain: true });
  assert.deepEqual([(await again(tab)).name, await whoAmI(tab)], ["stranger", "bob"]);
});

test("with no front to ask, a worker takes every visitor for a member", async (rig) => {
  await rig.site({ sw: true, route: { bypassCookies: ["session*"] } });
  rig.origin.files["/c/a"] = "shared";
  await fetch(`${rig.nodes[0].gateway}/c/a`);
  const tab = await rig.visit();
  assert.match((await read(tab, "/c/a", { plain: true, credentials: "omit" })).cache, /^hit/);
  assert.equal((await read(tab, "/c/a", { plain: true })).cache, "fwd=bypass; detail=cookie");
});

test("a front leaves a site's own service worker in place", async (rig) => {
  const page = `<!doctype html><link rel="icon" href="data:,"><script>navigator.serviceWorker.register("/own.js")</script>`;
  const app = await rig.server({ "/": typed("text/html", page), "/own.js": typed("text/javascript", "skipWaiting()") });
  const front = await startFront(rig, app.url);
  const tab = await rig.visit({ url: front.url, ready: false });
  await eventually("the shim says why", () => tab.warnings.some((text) => text.includes("the site has its own")));
  assert.match(await tab.evaluate(async () => (await navigator.serviceWorker.ready).active.scriptURL), /own\.js$/);
});

test("the dashboard shows an owner the surge, and lets them force it", async (rig) => {
  const { app, front } = await startApp(rig, { consent: "ask", args: ["--uplink", "20Mbit"] });
  const unshared = (bytes, headers) => (_, response) => response.writeHead(200, headers).end(Buffer.alloc(bytes));
  app.files["/hero.mp4"] = unshared(3e6, { "cache-control": "no-store" });
  app.files["/reset/k3Jd9xq1/"] = unshared(5000, { "set-cookie": "a=b" });
  await stranger(rig, front);
  await stranger(rig, front);
  await rig.visit({ url: front.url, consent: false });
  const get = async (path, headers) => (await fetch(front.url + path, { headers })).arrayBuffer();
  for (const path of ["/hero.mp4", "/reset/k3Jd9xq1/?secret", "/reset/k3Jd9xq1/?secret"]) await get(path);
  await get("/?secret", { cookie: "session=ann" });

  for (const [name, width] of Object.entries({ desktop: 1200, phone: 375 })) {
    const page = await (await rig.context({ viewport: { width, height: 800 } })).newPage();
    await page.goto(front.admin);
    await page.click("button:text('never')");
    await page.waitForSelector("#state:has-text('Calm')");
    await page.click("button:text('always')");
    await page.waitForSelector("#state:has-text('In a surge')");
    await page.screenshot({
      path: fileURLToPath(new URL(`screenshots/front-${name}.png`, import.meta.url)),
      fullPage: true,
    });
    assert.match(
      await page.innerText("#front dl"),
      /visitors now\s+3\s+of whom share\s+67%\s+the site sent\s+3\.\d MB/,
    );
    assert.match(
      await page.innerText("#unshared"),
      /\/hero\.mp4\s+no-store\s+1\s+3\.0 MB\s+.*\/reset\/\*\/\s+set-cookie.*members' requests\s+cookie/s,
    );
    assert.doesNotMatch(await page.content(), /secret|k3Jd9/);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
  }
});
