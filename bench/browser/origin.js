// An origin as sites usually have one: it compresses text, and lets everything be cached for ten minutes.

import { once } from "node:events";
import { createServer } from "node:http";
import { extname } from "node:path";
import { gzipSync } from "node:zlib";

const types = {
  ".css": "text/css",
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript",
  ".json": "application/json",
  ".png": "image/png",
  ".svg": "image/svg+xml",
  ".woff2": "font/woff2",
};

/** Serves what `read` gives for each path, which must not change. Returns the server's URL. */
export async function serve(rig, read) {
  const gzipped = new Map();

  const server = createServer((request, response) => {
    const { pathname } = new URL(request.url, "http://host");
    let body = read(pathname);
    if (!body) return response.writeHead(404).end();

    const type = types[extname(pathname)] ?? "application/octet-stream";
    const headers = { "content-type": type, "cache-control": "public, max-age=600" };
    const isText = /text|json|xml/.test(type);
    if (isText) headers.vary = "Accept-Encoding";
    if (isText && request.headers["accept-encoding"]?.includes("gzip")) {
      if (!gzipped.has(pathname)) gzipped.set(pathname, gzipSync(body));
      body = gzipped.get(pathname);
      headers["content-encoding"] = "gzip";
    }
    response.writeHead(200, { ...headers, "content-length": body.length }).end(body);
  });
  server.keepAliveTimeout = 75_000;
  await once(server.listen(0, rig.host), "listening");
  rig.defer(() => server.close().closeAllConnections());
  return `http://${rig.host}:${server.address().port}`;
}
