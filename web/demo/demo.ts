/**
 * The demo's instruments: badges, counters and a button. The pages are plain markup, and load the same without them.
 * It runs before the async tag, so that it misses no event.
 */

import type { Crowdcache, Outcome, Source } from "../src/index.ts";

const labels: Record<Source, string> = {
  peer: "another visitor",
  node: "a node",
  local: "own copy",
  origin: "the origin",
};

const pollMs = 400;
const hadWorker = Boolean(navigator.serviceWorker?.controller);
/** The first outcome for each URL. Later ones are of the site's other tabs. */
const outcomes = new Map<string, Outcome>();

const byId = <T extends HTMLElement>(id: string): T => document.getElementById(id) as T;

/** Returns where a URL came from and how that is known, or undefined if it is too early to say. */
function sourceOf(url: string): [Source, string] | undefined {
  const outcome = outcomes.get(url);
  if (outcome) return [outcome.reason === "browser-cache" ? "local" : outcome.source, outcome.cacheStatus];

  const [timing] = performance.getEntriesByName(url) as PerformanceResourceTiming[];
  if (!timing) return undefined;
  if (hadWorker) {
    // The outcomes come together. What has none, the browser had in memory and did not ask the worker for.
    return outcomes.size > 0 ? ["local", "from the browser's memory"] : undefined;
  }
  const cached = timing.transferSize === 0 && timing.decodedBodySize > 0;
  return [cached ? "local" : "origin", "loaded before there was a service worker"];
}

function showBadges(): void {
  for (const item of document.querySelectorAll<HTMLElement>("figure, .files li")) {
    const url = item.dataset.url ?? item.querySelector("[src]")?.getAttribute("src") ?? "";
    const [source, how] = sourceOf(new URL(url, location.href).href) ?? [];
    if (!source) continue;
    const badge = item.querySelector(".badge") ?? item.appendChild(document.createElement("span"));
    Object.assign(badge, { className: `badge ${source}`, textContent: labels[source], title: how });
  }
  const complete = !document.querySelector(":is(figure, .files li):not(:has(.badge))");
  document.body.classList.toggle("loaded", complete && document.readyState === "complete");
}

async function drawChart(chart: HTMLElement): Promise<void> {
  // The tracking parameter differs every time, and the site file ignores it.
  chart.dataset.url = `/api/brightness?comet=demo&utm_source=${Math.random().toString(36).slice(2)}`;
  const readings: { hour: number; magnitude: number }[] = await (await fetch(chart.dataset.url)).json();
  const points = readings.map(({ hour, magnitude }) => `${Number(hour)},${(magnitude * 8).toFixed(1)}`).join(" ");
  chart.insertAdjacentHTML(
    "afterbegin",
    `<svg viewBox="0 0 239 64" preserveAspectRatio="none" role="img" aria-label="The comet brightens over a week">
      <polygon points="0,64 ${points} 239,64"/><polyline points="${points}"/></svg>`,
  );
}

const size = (bytes: number): string =>
  bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;

async function showState(): Promise<void> {
  const { crowdcache } = window;
  if (!crowdcache) return;
  const { bytes, node, channels } = await crowdcache.stats();
  const connections = `${channels} direct connection${channels === 1 ? "" : "s"}`;
  byId("state").textContent = node ? `${connections}, uploaded ${size(bytes.uploaded)}` : "no node yet";
  if (node) Object.assign(byId("consent"), { checked: crowdcache.consent(), disabled: false });
}

/** Returns a function that shows each server's count, and how much it has grown since this tab's previous page. */
function requestCounter(controls: string): () => Promise<void> {
  const before: Record<string, number> = JSON.parse(sessionStorage.getItem("requests") ?? "{}");
  return async () => {
    const servers: Record<string, Record<string, number>> = await (await fetch(`${controls}/requests`)).json();
    const totals: Record<string, number> = {};
    for (const [server, byPath] of Object.entries(servers)) {
      const total = Object.values(byPath).reduce((sum, count) => sum + count, 0);
      totals[server] = total;
      byId(`${server}-requests`).textContent = String(total);
      const earlier = before[server];
      if (earlier === undefined) continue;
      byId(`${server}-added`).textContent = `+${total - earlier} since your last page`;
      byId(`${server}-added`).classList.toggle("none", total === earlier);
    }
    sessionStorage.setItem("requests", JSON.stringify(totals));
  };
}

async function addVisitor(controls: string): Promise<void> {
  const button = byId<HTMLButtonElement>("add");
  button.disabled = true;
  byId("added").textContent = await fetch(`${controls}/visitors`, { method: "POST" }).then(
    (response) => response.text(),
    () => "The demo has stopped.",
  );
  button.disabled = false;
}

/** A failed update is left to the next one. */
function poll(update: () => unknown): void {
  const again = (): unknown => setTimeout(poll, pollMs, update);
  Promise.resolve().then(update).then(again, again);
}

function listen(crowdcache: Crowdcache): void {
  crowdcache.addEventListener("response", ({ detail }) => outcomes.has(detail.url) || outcomes.set(detail.url, detail));
  crowdcache.addEventListener("warning", ({ detail }) =>
    Object.assign(byId("warning"), { hidden: false, textContent: detail.message }),
  );
}

document.addEventListener(
  "load",
  ({ target }) =>
    target instanceof HTMLScriptElement && target.dataset.sw && window.crowdcache && listen(window.crowdcache),
  { capture: true },
);

document.addEventListener("DOMContentLoaded", () => {
  const { controls = "" } = document.body.dataset;
  const consent = byId<HTMLInputElement>("consent");
  const chart = document.getElementById("chart");
  document.querySelector(`nav a[href="${location.pathname}"]`)?.setAttribute("aria-current", "page");
  byId("html").dataset.url = location.href;
  byId("add").onclick = () => addVisitor(controls);
  consent.onchange = () => window.crowdcache?.consent(consent.checked);
  if (chart) void drawChart(chart);
  for (const update of [showBadges, showState, requestCounter(controls)]) poll(update);
});
