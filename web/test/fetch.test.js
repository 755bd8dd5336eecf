import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { gzipSync } from "node:zlib";
import { eventually, expectRead, listed, read, send, sha256, shareable, test } from "./rig.js";

const body = randomBytes(100_000);

/** Runs a function with each fetch, and checks that crowdcache's does as the platform's. */
async function same(page, probe, arg) {
  const [ours, theirs] = await page.evaluate(
    async ([source, arg]) => {
      const run = (fetch) => new Function(`return ${source}`)()(fetch, arg).catch((error) => error.name ?? error);
      return [await run(crowdcache.fetch), await run(fetch)];
    },
    [String(probe), arg],
  );
  assert.deepEqual(ours, theirs, `${probe} with ${JSON.stringify(arg)}`);
  return ours;
}

test("crowdcache.fetch behaves as the platform's", async (rig) => {
  await rig.site({ route: { maxAge: 300 } });
  Object.assign(rig.origin.files, {
    "/c/a": body,
    "/c/empty": (_, response) => response.writeHead(204).end(),
    "/c/moved": (_, response) => response.writeHead(301, { location: "/c/a" }).end(),
    "/c/cut": (_, response) => response.writeHead(200, { "content-length": 9000 }).write("x", () => response.destroy()),
    "/c/put": (request, response) => request.pipe(response),
    "/c/endless": (_, response) => response.writeHead(200).write("first"),
    "/outside": "outside",
  });
  rig.thirdParty.files["/closed"] = body;
  rig.thirdParty.files["/open"] = (request, response) =>
    send(request, response, body, { "access-control-allow-origin": "*" });
  const page = await rig.visit();
  const describe = async (fetch, [url, init]) => {
    const response = await fetch(new Request(url, init));
    const { status, ok, type, redirected } = response;
    return { status, ok, type, redirected, url: response.clone().url, size: (await response.arrayBuffer()).byteLength };
  };
  const [right, wrong] = [body, "other"].map((bytes) => `sha256-${sha256(bytes, "base64")}`);

  for (const _ of ["on a miss", "on a hit"]) {
    for (const request of [
      ["/c/a#part"],
      ["/c/a", { method: "HEAD" }],
      ["/c/a", { headers: { range: "bytes=40000-41999" } }],
      ["/c/a", { cache: "no-store" }],
      ["/c/a?pinned", { integrity: right }],
      ["/c/a?pinned", { integrity: wrong }],
      ["/c/a", { integrity: "md5-unknown" }],
      ["/c/missing"],
      ["/c/missing", { integrity: right }],
      ["/c/empty"],
      ["/c/moved"],
      ["/c/moved", { redirect: "manual" }],
      ["/c/moved", { redirect: "error" }],
      ["/c/cut"],
      ["/c/put", { method: "POST", body: "x".repeat(200_000) }],
      ["/outside"],
      [`${rig.thirdParty.url}/open`],
      [`${rig.thirdParty.url}/open`, { credentials: "include" }],
      [`${rig.thirdParty.url}/open`, { mode: "same-origin" }],
      [`${rig.thirdParty.url}/closed`],
    ]) {
      await same(page, describe, request);
    }
    // A Go peer has no CORS and follows no redirect, so the swarm now has these too.
    await fetch(`${rig.nodes[0].gateway}/c/moved`, { redirect: "manual" });
    await read(page, `${rig.thirdParty.url}/closed`, { mode: "no-cors" });
    await listed(page, "/c/a");
  }
  await expectRead(page, `${rig.thirdParty.url}/open`, body, /^hit/);

  assert.equal(await same(page, (fetch) => fetch("http://")), "TypeError");
  assert.equal(await same(page, (fetch) => fetch("/c/a", { signal: AbortSignal.abort("why") })), "why");
  const abortSoon = (fetch) => {
    const controller = new AbortController();
    const response = fetch("/c/a?soon", { signal: controller.signal });
    controller.abort();
    return response;
  };
  assert.equal(await same(page, abortSoon), "AbortError");
  const abortMidBody = async (fetch) => {
    const controller = new AbortController();
    const reader = (await fetch(`/c/endless?${Math.random()}`, { signal: controller.signal })).body.getReader();
    const first = new TextDecoder().decode((await reader.read()).value);
    controller.abort();
    return [first, await reader.read().catch((error) => error.name)];
  };
  assert.deepEqual(await same(page, abortMidBody), ["first", "AbortError"]);
});

test("a compressed body is shared decoded, with headers to match", async (rig) => {
  await rig.site();
  const text = "compressible ".repeat(20_000);
  rig.origin.files["/c/a"] = (request, response) =>
    send(request, response, gzipSync(text), { "content-encoding": "gzip" });
  const [first, second] = [await rig.visit(), await rig.visit()];
  const missed = await expectRead(first, "/c/a", text, /^fwd=miss/);
  await listed(first, "/c/a");
  const hit = await expectRead(second, "/c/a", text, /detail=peer/);
  const coding = ({ headers }) => [headers["content-encoding"], headers["content-length"]];
  assert.deepEqual(
    [coding(missed), coding(hit)],
    [
      ["gzip", String(gzipSync(text).length)], // as without the shim
      [undefined, String(text.length)],
    ],
  );
});

test("the ES module starts from an inline site, and tells of each response", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = body;
  const { web } = rig.nodes[0];
  const html = (text) => (_, response) =>
    response.writeHead(200, { "content-type": "text/html", ...shareable }).end(text);
  rig.origin.files["/inline"] = html(
    `<script type="module" src="${web}/crowdcache.js">${JSON.stringify(rig.file)}</script>`,
  );
  rig.origin.files["/module"] = html(`<script type="module">
    import { start } from "${web}/crowdcache.js";
    window.crowdcache = start({ site: ${JSON.stringify({ ...rig.file, nodes: [web] })} });</script>`);
  await rig.holder("/c/a", { url: `${rig.origin.url}/inline` });
  const page = await rig.visit({ url: `${rig.origin.url}/module` });
  await page.evaluate(() => crowdcache.addEventListener("response", ({ detail }) => Object.assign(window, { detail })));
  await read(page, "/c/a");
  assert.deepEqual(await eventually("the event has come", () => page.evaluate(() => window.detail)), {
    url: `${rig.origin.url}/c/a`,
    source: "peer",
    reason: "",
    cacheStatus: "crowdcache; hit; detail=peer",
  });
  assert.equal(rig.origin.count("/crowdcache.json"), 0);
});

test("a page that changes the bytes it reads does not change the copy", async (rig) => {
  await rig.site();
  rig.origin.files["/c/a"] = body;
  const page = await rig.holder("/c/a");
  await page.evaluate(
    async () => (await (await crowdcache.fetch("/c/a")).body.getReader().read()).value.fill(0).length,
  );
  await expectRead(page, "/c/a", body, /detail=local/);
});

test("on a later page, crowdcache.fetch does not wait for the load event", async (rig) => {
  await rig.site({ sw: true, file: { waitMs: 200_000 } });
  rig.origin.files["/c/a"] = body;
  const page = await rig.holder("/c/a");
  rig.origin.files["/endless.png"] = () => {};
  rig.origin.files["/slow"] = (_, response) =>
    response.writeHead(200, { "content-type": "text/html" }).end(`${rig.page}<img src="/endless.png">`);
  await page.goto(`${rig.origin.url}/slow`, { waitUntil: "domcontentloaded" });
  await page.evaluate(
    () =>
      void crowdcache.fetch("/c/a").then(({ headers }) => Object.assign(window, { got: headers.get("cache-status") })),
  );
  assert.equal(
    await eventually("it has the response", () => page.evaluate(() => window.got)),
    "crowdcache; hit; detail=local",
  );
});
