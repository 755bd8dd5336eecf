// A wide table of requests, sent with the shim and without. A page may see only the differences that docs/pages.md states.

import assert from "node:assert/strict";
import { text } from "node:stream/consumers";
import { isDeepStrictEqual } from "node:util";
import { gzipSync } from "node:zlib";
import { sha256, shareable, test } from "./rig.js";

const letters = "abcdefghij".repeat(5000);
const cors = { "access-control-allow-origin": "*" };

/** Returns the files of both servers. What a page may not read of a third party's, it must not with the shim either. */
function files(pageOrigin, otherOrigin) {
  const fixed =
    (status, headers, body = letters) =>
    (_, response) =>
      response
        .writeHead(status, {
          ...shareable,
          "content-type": "text/plain",
          "content-length": Buffer.byteLength(body),
          ...cors,
          ...headers,
        })
        .end(body);
  const typed = (type, body) => fixed(200, { "content-type": type }, body);
  const credentialed = { "access-control-allow-origin": pageOrigin, "access-control-allow-credentials": "true" };

  const file = (request, response) => {
    const headers = {
      etag: '"1"',
      "last-modified": new Date(1e12).toUTCString(),
      "accept-ranges": "bytes",
      "access-control-allow-headers": "*",
    };
    if (request.method === "OPTIONS") return fixed(200, headers, "")(request, response);
    if (request.headers["if-none-match"] === '"1"')
      return response.writeHead(304, { ...shareable, ...cors, ...headers }).end();
    const [, first, last] = request.headers.range?.match(/^bytes=(\d*)-(\d*)$/) ?? [];
    if (first === undefined || ![undefined, '"1"'].includes(request.headers["if-range"]))
      return fixed(200, headers)(request, response);
    const from = first ? Number(first) : letters.length - Number(last);
    const to = first && last ? Number(last) + 1 : letters.length;
    if (from >= letters.length)
      return response
        .writeHead(416, {
          ...cors,
          "access-control-allow-headers": "*",
          "content-range": `bytes */${letters.length}`,
          "content-length": 0,
        })
        .end();
    const range = `bytes ${from}-${to - 1}/${letters.length}`;
    return fixed(206, { ...headers, "content-range": range }, letters.slice(from, to))(request, response);
  };
  const echo = async (request, response) => {
    const { authorization, cookie, origin, referer, "x-a": custom, "content-type": type = "" } = request.headers;
    const body = (await text(request)).replaceAll(/WebKitFormBoundary\w+/g, "");
    const seen = [request.method, authorization, cookie, origin, referer, custom, type.split(";")[0], sha256(body)];
    const allowed = {
      "access-control-allow-methods": "PUT, PATCH, DELETE",
      "access-control-allow-headers": "authorization, content-type, x-a",
    };
    fixed(200, { ...credentialed, ...allowed, "cache-control": "no-store" }, JSON.stringify(seen))(request, response);
  };
  const all = {
    file,
    echo,
    empty: fixed(200, {}, ""),
    gzip: fixed(200, { "content-encoding": "gzip", vary: "Accept-Encoding" }, gzipSync(letters)),
    credentialed: fixed(200, credentialed),
    closed: fixed(200, { "access-control-allow-origin": "https://other.test" }),
    guarded: fixed(200, { "cross-origin-resource-policy": "same-origin" }),
    private: (request, response) =>
      fixed(200, { ...credentialed, "cache-control": "private" }, `${request.headers.cookie}`)(request, response),
    cookie: fixed(200, { "set-cookie": "set=1; Path=/elsewhere" }),
    varies: (request, response) =>
      fixed(200, { vary: "X-A", "access-control-allow-headers": "*" }, `${request.headers["x-a"]}`)(request, response),
    204: (_, response) => response.writeHead(204, { ...shareable, ...cors }).end(),
    404: fixed(404),
    410: fixed(410),
    500: fixed(500, { "cache-control": "no-store" }),
    301: fixed(301, { location: "/c/file" }, ""),
    302: fixed(302, { location: `${otherOrigin}/c/file` }, ""),
    307: fixed(307, { ...credentialed, location: "/c/echo" }, ""),
    loop: fixed(302, { location: "/c/loop" }, ""),
    reset: (request) => request.socket.destroy(),
    cut: (request, response) => {
      response.writeHead(200, { ...shareable, ...cors, "content-length": 99_999 });
      response.write(letters, () => request.socket.end());
    },
    hangs: () => {},
    "a.svg": typed("image/svg+xml", '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>'),
    "a.js": typed("text/javascript", "self.ran = 1; if (!self.document) postMessage(location.href)"),
    "module.js": typed("text/javascript", "export default import.meta.url"),
    "a.css": typed("text/css", "body { background: url(a.svg) }"),
    "nosniff.js": fixed(200, { "x-content-type-options": "nosniff" }, "self.ran = 1"),
    frame: typed("text/html", "<script>parent.postMessage(location.href, '*')</script>"),
    events: fixed(200, { "content-type": "text/event-stream", "cache-control": "no-store" }, "data: one\n\n"),
  };
  return Object.fromEntries(Object.entries(all).map(([name, serve]) => [`/c/${name}`, serve]));
}

/** Returns the rows, each as the way to send it, a file and options. */
function table() {
  const rows = [];
  const add = (way, names, ...options) => {
    for (const name of names.split(" ")) for (const option of options) rows.push([way, name, option]);
  };
  const each = (field, values) => values.map((value) => ({ [field]: value }));
  const header = (name, values) => values.map((value) => ({ headers: { [name]: value } }));
  const pin = (body) => `sha256-${sha256(body, "base64")}`;

  add(
    "fetch",
    "file empty gzip credentialed closed guarded private cookie varies 204 404 410 500",
    {},
    { method: "HEAD" },
  );
  add(
    "fetch",
    "file credentialed closed guarded private echo",
    ...each("mode", ["no-cors", "same-origin"]),
    ...each("credentials", ["omit", "include"]),
  );
  add("fetch", "301 302 307 loop", ...each("redirect", ["follow", "manual", "error"]));
  add("fetch", "reset cut", {});
  add("fetch", "file", ...header("range", ["bytes=0-9", "bytes=45000-", "bytes=-5", "bytes=50000-", "pages=1"]));
  add("fetch", "file", ...['"1"', '"0"'].map((tag) => ({ headers: { range: "bytes=5-9", "if-range": tag } })));
  add("fetch", "file", ...header("if-none-match", ['"1"', '"0"']), ...each("integrity", [pin(letters), pin("other")]));
  add("fetch", "file", ...each("cache", ["no-store", "reload", "no-cache", "force-cache"]), { keepalive: true });
  add("fetch", "varies echo", ...header("x-a", ["one", "two"]));
  add(
    "fetch",
    "echo",
    ...header("authorization", ["Bearer a"]),
    ...each("referrerPolicy", ["no-referrer", "origin", "unsafe-url"]),
  );
  for (const method of ["POST", "PUT", "PATCH", "DELETE"]) {
    add("fetch", "echo 307", ...["text", "blob", "form", "params", "long"].map((body) => ({ method, body })));
  }
  add("fetch", "file hangs", { abort: "before" });
  add("fetch", "hangs", { abort: "waiting" });
  add("xhr", "file gzip closed 404 301 reset", {});
  add("xhr", "echo", { method: "POST", body: "long" }, { method: "PUT", body: "blob" });
  add("img", "a.svg 404 file", {}, { crossOrigin: "anonymous" }, { crossOrigin: "use-credentials" });
  add(
    "script",
    "a.js nosniff.js 404",
    {},
    { crossOrigin: "anonymous" },
    { crossOrigin: "anonymous", integrity: pin("other") },
  );
  add("link", "a.css 404", { rel: "stylesheet" }, { rel: "stylesheet", crossOrigin: "anonymous" });
  add("import", "module.js 404", {});
  add("worker", "a.js", {});
  add("iframe", "frame", {});
  add("events", "events", {});
  return rows;
}

/** Runs in the page, and returns all that it can observe of one request. */
async function observe([way, url, { abort, body: kind, ...options }]) {
  const form = new FormData();
  form.append("a", "b");
  const bodies = {
    text: "é",
    blob: new Blob(["a"], { type: "a/b" }),
    form,
    params: new URLSearchParams("a=b"),
    long: "x".repeat(300_000),
  };
  const body = bodies[kind];
  const short = (content) =>
    content.length > 300 ? [content.length, content.slice(0, 9), content.slice(-9)] : content;
  const next = (target, ...types) =>
    new Promise((resolve) => types.forEach((type) => void target.addEventListener(type, resolve)));
  const attempt = async (read) => {
    try {
      return await read();
    } catch ({ name }) {
      return { error: name };
    }
  };
  const load = async (attribute) => {
    const element = Object.assign(document.createElement(way), options, { [attribute]: url });
    const loading = next(element, "load", "error");
    document.body.append(element);
    return [element, (await loading).type];
  };

  const ways = {
    async fetch() {
      const signal = { before: AbortSignal.abort(), waiting: AbortSignal.timeout(100) }[abort];
      const response = await fetch(url, { ...options, body, signal });
      const { status, statusText, type, redirected } = response;
      const content = await attempt(async () => short(await response.text()));
      return {
        status,
        statusText,
        type,
        redirected,
        url: response.url,
        headers: Object.fromEntries(response.headers),
        content,
      };
    },
    async xhr() {
      const xhr = new XMLHttpRequest();
      let uploads = false;
      if (body) xhr.upload.onprogress = () => (uploads = true);
      xhr.open(options.method ?? "GET", url);
      xhr.send(body);
      const { type: event } = await next(xhr, "load", "error");
      return { event, uploads, status: xhr.status, url: xhr.responseURL, content: short(xhr.responseText) };
    },
    async img() {
      const [image, event] = await load("src");
      const canvas = document.createElement("canvas").getContext("2d");
      const readable = await attempt(() => !canvas.drawImage(image, 0, 0) && Boolean(canvas.getImageData(0, 0, 1, 1)));
      return { event, width: image.naturalWidth, readable };
    },
    async script() {
      window.ran = 0;
      return { event: (await load("src"))[1], ran };
    },
    async link() {
      const [link, event] = await load("href");
      const readable = await attempt(() => Boolean(link.sheet.cssRules));
      const applied = getComputedStyle(document.body).backgroundImage;
      link.remove();
      return { event, applied, readable: event === "load" && readable };
    },
    import: async () => ({ url: (await import(`${url}?${++window.imports}`)).default.split("?")[0] }),
    worker: async () => ({ url: (await next(new Worker(url), "message", "error")).data }),
    iframe: async () => ({ url: (await Promise.all([next(window, "message"), load("src")]))[0].data }),
    async events() {
      const source = new EventSource(url);
      const { data } = await next(source, "message", "error");
      source.close();
      return { data };
    },
  };
  window.imports ??= 0;
  return attempt(ways[way]);
}

/** Takes out of two observations of one request what "What a page can notice" states. */
function withoutStatedDifferences(plain, shim, { isThirdParty, isGzipped, isRoutedPost, wasHit }) {
  const drop = (names) => {
    for (const seen of [plain, shim]) for (const name of names) delete seen.headers?.[name];
  };
  drop(["cache-status", "date", "connection", "keep-alive"]);
  if (isThirdParty && plain.type === "cors" && shim.type === "basic") shim.type = "cors";
  // The browser empties an opaque response that it blocks, where the worker has fetched that.
  if (isThirdParty && plain.event === "error" && shim.ran === 0) plain.event = shim.event;
  if (isRoutedPost && plain.uploads) plain.uploads = shim.uploads;
  if (!wasHit) return;

  drop(["age"]);
  if (isGzipped) drop(["content-encoding", "content-length"]);
  if (shim.statusText === "") plain.statusText = "";
  if (!isThirdParty) return;
  drop(Object.keys(shim.headers ?? {}).filter((name) => !plain.headers?.[name]));
  if (plain.readable?.error === "SecurityError" && shim.readable === true) plain.readable = true;
  if (plain.type === "opaque" && shim.status > 0) Object.assign(plain, shim);
}

for (const methods of [
  ["GET", "HEAD"],
  ["GET", "HEAD", "POST"],
]) {
  test(`a page sees no difference that the manual does not state, on routes for ${methods}`, async (rig, t) => {
    await rig.site({ sw: true, route: { methods } });
    Object.assign(rig.origin.files, files(rig.origin.url, rig.thirdParty.url));
    Object.assign(rig.thirdParty.files, files(rig.origin.url, rig.origin.url));
    const servers = [rig.origin, rig.thirdParty];
    const rows = servers.flatMap(({ url }) =>
      table().map(([way, name, options]) => [way, `${url}/c/${name}`, options]),
    );

    const sendAll = async (page) => {
      await page.evaluate(() => {
        window.outcomes = [];
        window.crowdcache?.addEventListener("response", ({ detail }) => outcomes.push(detail));
      });
      await page.context().addCookies([{ name: "session", value: "secret", url: rig.origin.url }]);
      const cdp = await page.context().newCDPSession(page);
      const seen = [];
      for (const row of rows) {
        await cdp.send("Network.clearBrowserCache");
        const observed = await page.evaluate(observe, row);
        const wasHit = await page.evaluate(async () => {
          await window.crowdcache?.stats(); // Its answer comes after the events.
          return outcomes.splice(0).some(({ source }) => source !== "origin");
        });
        seen.push({ observed, wasHit });
      }
      return seen;
    };
    const without = await rig.context();
    await without.addInitScript(() => (window.crowdcache = { stats() {}, addEventListener() {} }));
    const plain = await sendAll(await rig.visit({ context: without, consent: false, ready: false }));

    const differences = [];
    for (const visitor of ["first", "later"]) {
      const seen = await sendAll(await rig.visit());
      for (const [i, { observed, wasHit }] of seen.entries()) {
        const expected = structuredClone(plain[i].observed);
        const [, url, { method }] = rows[i];
        withoutStatedDifferences(expected, observed, {
          isThirdParty: url.startsWith(rig.thirdParty.url),
          isGzipped: url.endsWith("/gzip"),
          isRoutedPost: method === "POST" && methods.includes(method),
          wasHit,
        });
        if (!isDeepStrictEqual(observed, expected))
          differences.push(JSON.stringify([visitor, rows[i], expected, observed]));
      }
      const hits = seen.filter(({ wasHit }) => wasHit).length;
      t.diagnostic(`${hits} of the ${visitor} visitor's ${rows.length} requests were hits`);
      assert.ok(hits > 50, `only ${hits} hits`);
    }
    assert.equal(differences.join("\n"), "");
  });
}
