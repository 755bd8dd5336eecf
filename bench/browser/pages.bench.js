// What a first-time visitor waits for each of three pages, and what the site pays, without
// crowdcache and with it. Visitors come one after another, and stay. The first two seed the
// swarm, and the figures are the medians of the rest. VISITORS sets how many come in all.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { farMachine, goPublic } from "../../web/test/lan.js";
import { test } from "../../web/test/rig.js";
import { deploy } from "./deploy.js";
import * as sites from "./sites.js";
import { arrive, expectWhole, follow, hoverAndFollow, loadTime } from "./visitor.js";

const visitors = Number(process.env.VISITORS ?? 6);
const seeders = 2;
const readingMs = 3000;
const rttMs = 40;
assert.ok(visitors > seeders, `VISITORS must be over ${seeders}, as so many only seed the swarm`);

test("ordinary", (rig) => compare(rig, sites.ordinary()));

test("hover", (rig) => compare(rig, sites.ordinary(), { onward: hoverAndFollow }));

test("40 ms between browsers", async (rig, t) => {
  // Two browsers have two wires between them. The site is one wire away, and its proxies add the rest.
  const wireMs = rttMs / 2;
  goPublic(rig);
  const machines = [];
  for (let i = 0; i < visitors; i++) machines.push(await farMachine(rig, wireMs));
  await compare(rig, sites.ordinary(), { machines, proxyMs: rttMs - wireMs });

  const toBrowser = await ping(machines[0], machines[1].address);
  const toProxies = await ping(machines[0], rig.host);
  t.diagnostic(`ping: ${toBrowser} ms between browsers; ${toProxies} ms to the proxies, which add ${rttMs - wireMs}`);
});

test("median", (rig) => compare(rig, sites.median()));

test("handbook", (rig) => compare(rig, sites.handbook()));

test("no consent, made-up pages", (rig) => compare(rig, sites.ordinary(), { consent: false }));

test("no consent, real pages", (rig) => compare(rig, sites.handbook(), { consent: false }));

test("in front, in a surge", (rig) => compare(rig, sites.ordinary(), { mode: "front" }));

test("in front, on 10 Mbit/s", (rig) => compare(rig, sites.ordinary(), { mode: "front", bytesPerSecond: 10e6 / 8 }));

/** Measures a site as it is and in a `mode`, and prints a line for each page. */
async function compare(rig, site, { mode = "tag", ...options } = {}) {
  const plain = await crowd(rig, site, { ...options, mode: "plain" });
  const pages = await crowd(rig, site, { ...options, mode });
  const ms = (page) => `${page.ms.toFixed(0)} ms`;
  const kb = (bytes) => `${(bytes / 1000).toFixed(1)} KB`;
  for (const [i, page] of pages.entries()) {
    const waited = `plain ${ms(plain[i])}, ${mode} ${ms(page)}, ratio ${(page.ms / plain[i].ms).toFixed(2)}`;
    const paid = `plain ${kb(plain[i].paid)}, ${mode} ${kb(page.paid)} (origin ${kb(page.origin)}, node ${kb(page.node)})`;
    rig.t.diagnostic(`page ${i + 1}: ${waited}; ${paid}`);
  }
}

/** Has all the visitors read a site. Returns the median of each figure, for each page. */
async function crowd(rig, site, { consent = true, onward = follow, machines = [], proxyMs = rttMs, ...options }) {
  const meters = await deploy(rig, site, { ...options, consent, rttMs: proxyMs });
  const secure = [meters.origin.url, meters.node.url];
  const tabs = [];
  const visits = [];
  for (let i = 0; i < visitors; i++) {
    const tab = await arrive(rig, { machine: machines[i], secure });
    tabs.push(tab);
    visits.push(await visit(tab, site, meters, onward));
  }
  for (const tab of tabs) await tab.context().close();

  const measured = visits.slice(seeders);
  return site.pages.map((_, i) => {
    const middle = (figure) => median(measured.map((pages) => pages[i][figure]));
    return { ms: middle("ms"), paid: middle("paid"), origin: middle("origin"), node: middle("node") };
  });
}

/** Reads each page in turn. A page is charged all that the site sends to anybody until the visitor turns to the next. */
async function visit(tab, site, meters, onward) {
  const figures = [];
  for (const [i, path] of site.pages.entries()) {
    const url = meters.origin.url + path;
    meters.origin.bytes = 0;
    meters.node.bytes = 0;
    if (i === 0) await tab.goto(url);
    else await onward(tab, url);
    await sleep(readingMs);
    await expectWhole(tab, site.scripts);
    const ms = await loadTime(tab);
    const [origin, node] = [meters.origin.bytes, meters.node.bytes];
    figures.push({ ms, origin, node, paid: origin + node });
  }
  return figures;
}

/** Returns the median round trip from a machine to an address, in milliseconds. */
async function ping(machine, address) {
  const { stdout } = await promisify(execFile)("env", [...machine.enter, "ping", "-n", "-c5", "-i0.2", "-w5", address]);
  return median([...stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms)));
}

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}
