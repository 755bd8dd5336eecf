// pdf.js on a large file that nobody has yet, and hls.js on a live stream. Both have init's waits.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { site, startExamples } from "../../web/test/examples.js";
import { eventually, send, test } from "../../web/test/rig.js";
import { meter } from "./meter.js";

const waits = { waitMs: 3000, leaseWaitMs: 5000 };
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

function library(path) {
  const script = readFileSync(new URL(`../../examples/web/node_modules/${path}`, import.meta.url));
  return (request, response) => send(request, response, script, { "content-type": "text/javascript" });
}

/** Runs in the page, and returns how long the first page takes once the library is there. */
async function showFirstPage(url) {
  const { getDocument, GlobalWorkerOptions, PDFWorker } = await import("/pdf.mjs");
  GlobalWorkerOptions.workerSrc = "/pdf.worker.mjs";
  const worker = new PDFWorker();
  await worker.promise;
  const began = performance.now();
  const page = await (await getDocument({ url, worker, disableAutoFetch: true, disableStream: true }).promise).getPage(
    1,
  );
  await page.render({ canvas: document.createElement("canvas"), viewport: page.getViewport({ scale: 1 }) }).promise;
  return performance.now() - began;
}

test("pdf.js shows the first page of a cold 60 MB file, 40 ms away on 100 Mbit/s", async (rig, t) => {
  const servers = await startExamples(rig, "-plain", "-plates", "305");
  const atlas = Buffer.from(await (await fetch(`${site}/media/atlas.pdf`)).arrayBuffer());
  await servers.stop();

  const link = await meter(rig, { rttMs: 40, bytesPerSecond: 100e6 / 8 });
  await rig.site({ sw: true, file: { ...waits, routes: [{ match: `${link.url}/*.pdf` }] } });
  link.target = rig.thirdParty.url;
  const headers = { etag: '"1"', "access-control-allow-origin": "*", "access-control-expose-headers": "*" };
  Object.assign(rig.origin.files, {
    "/pdf.mjs": library("pdfjs-dist/legacy/build/pdf.min.mjs"),
    "/pdf.worker.mjs": library("pdfjs-dist/legacy/build/pdf.worker.min.mjs"),
    "/plain": (request, response) => send(request, response, "<!doctype html>", { "content-type": "text/html" }),
  });

  const runs = { plain: [], shim: [] };
  for (let round = 0; round < 7; round++) {
    for (const [name, results] of Object.entries(runs)) {
      const path = `/${name}${round}.pdf`;
      rig.thirdParty.files[path] = (request, response) => send(request, response, atlas, headers);
      const page = await rig.visit(name === "plain" ? { url: `${rig.origin.url}/plain`, ready: false } : {});
      link.bytes = 0;
      const ms = await page.evaluate(showFirstPage, link.url + path);
      await sleep(2000); // What is still fetched behind the page counts too.
      results.push({ ms, bytes: link.bytes });
      await page.context().close();
    }
  }
  for (const field of ["ms", "bytes"]) {
    const [plain, shim] = Object.values(runs).map((results) => median(results.map((result) => result[field])));
    t.diagnostic(`${field}: ${Math.round(shim)} against ${Math.round(plain)}, ${(shim / plain).toFixed(2)} times`);
  }
});

/** Runs in the page. */
async function watch() {
  const { default: Hls } = await import("/hls.mjs");
  window.video = Object.assign(document.body.appendChild(document.createElement("video")), { muted: true });
  const hls = new Hls();
  hls.loadSource("/c/live.m3u8");
  hls.attachMedia(video);
  await video.play();
  window.began = video.currentTime;
}

test("five viewers watch a live HLS stream for a minute", async (rig, t) => {
  await rig.site({ sw: true, file: waits });
  const encode = `-loglevel error -re -f lavfi -i testsrc2=size=320x180:rate=15 -t 120 -c:v libx264 -preset ultrafast
    -pix_fmt yuv420p -b:v 800k -g 30 -hls_time 2 -hls_flags temp_file live.m3u8`;
  rig.spawn("ffmpeg", encode.split(/\s+/), { cwd: rig.folder });
  await eventually("the stream has begun", () => existsSync(join(rig.folder, "live3.ts")));

  let sent = 0;
  const lengths = new Map();
  const serve = (name, maxAge) => (request, response) => {
    const body = readFileSync(join(rig.folder, name));
    sent += body.length;
    lengths.set(name, body.length);
    send(request, response, body, { "cache-control": `max-age=${maxAge}` });
  };
  rig.origin.files["/hls.mjs"] = library("hls.js/dist/hls.light.mjs");
  rig.origin.files["/c/live.m3u8"] = serve("live.m3u8", 1);
  for (let i = 0; i < 60; i++) rig.origin.files[`/c/live${i}.ts`] = serve(`live${i}.ts`, 60);

  const viewers = [];
  for (let i = 0; i < 5; i++) viewers.push(await rig.visit());
  await Promise.all(viewers.map((page) => page.evaluate(watch)));
  await sleep(60_000);

  const copy = [...lengths.values()].reduce((sum, length) => sum + length);
  const played = await Promise.all(viewers.map((page) => page.evaluate(() => video.currentTime - began)));
  const stats = await Promise.all(viewers.map((page) => page.stats()));
  const copiesFrom = (source) => (stats.reduce((sum, { bytes }) => sum + bytes[source], 0) / copy).toFixed(2);
  t.diagnostic(
    `copies: ${(sent / copy).toFixed(2)} from the origin, ${copiesFrom("node")} from the node, ${copiesFrom("peer")} from browsers`,
  );
  t.diagnostic(`seconds played: ${played.map(Math.round)}`);
  assert.ok(played.every((seconds) => seconds > 0));
});
