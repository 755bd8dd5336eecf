/** The demo's page. Its content is plain <img>, <script> and fetch: the service worker does the rest. */

import type { Crowdcache, Source } from "../src/index.ts";

const labels: Record<Source, string> = {
  peer: "another visitor",
  node: "a node",
  local: "own copy",
  origin: "the origin",
};

const { origin = "", thirdParty = "", visitors = "" } = document.body.dataset;
const number = Number(new URLSearchParams(location.search).get("visitor") ?? 1);
const badges = new Map<string, HTMLElement>();

const byId = <T extends HTMLElement>(id: string): T => document.getElementById(id) as T;

function make<K extends keyof HTMLElementTagNameMap>(tag: K, properties: Partial<HTMLElementTagNameMap[K]> = {}) {
  return Object.assign(document.createElement(tag), properties);
}

const size = (bytes: number): string =>
  bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;

/** Gives a figure the badge that will say where a URL came from. */
function watch(figure: HTMLElement, url: string): string {
  badges.set(url, figure.appendChild(make("figcaption", { className: "badge" })));
  return url;
}

const loaded = (element: HTMLElement): Promise<unknown> =>
  new Promise((resolve, reject) => Object.assign(element, { onload: resolve, onerror: reject }));

function addImage(parent: string, url: string, alt: string): Promise<unknown> {
  const figure = byId(parent).appendChild(make("figure"));
  // With crossorigin, even the first visitor may read a third party's tile, and pass it on.
  const image = make("img", { alt, crossOrigin: "anonymous", src: watch(figure, url) });
  figure.prepend(image);
  return loaded(image);
}

async function addChart(): Promise<void> {
  // The tracking parameter differs for every visitor, and the site file ignores it.
  const url = `${origin}/api/brightness?comet=demo&utm_source=visitor${number}`;
  const readings: { hour: number; magnitude: number }[] = await (await fetch(watch(byId("chart"), url))).json();
  const points = readings.map(({ hour, magnitude }) => `${Number(hour)},${(magnitude * 8).toFixed(1)}`).join(" ");
  byId("chart").insertAdjacentHTML(
    "afterbegin",
    `<svg viewBox="0 0 239 64" preserveAspectRatio="none" role="img" aria-label="The comet brightens over a week">
      <polygon points="0,64 ${points} 239,64"/><polyline points="${points}"/></svg>`,
  );
}

async function addContent(): Promise<void> {
  const widget = make("script", { src: watch(byId("widget"), `${thirdParty}/widget.js`) });
  await Promise.all([
    ...[1, 2, 3, 4].map((n) => addImage("photos", `${origin}/photos/${n}.jpg`, "A comet over hills")),
    ...[0, 1].flatMap((y) => [0, 1, 2].map((x) => addImage("tiles", `${thirdParty}/tiles/${x}/${y}.jpg`, "Map tile"))),
    addChart(),
    loaded(document.head.appendChild(widget)),
  ]);
}

async function showTotals(crowdcache: Crowdcache): Promise<void> {
  const { bytes, node, channels } = await crowdcache.stats();
  const sources = Object.keys(labels) as Source[];
  byId("state").textContent = node ? `${channels} direct connection${channels === 1 ? "" : "s"}` : "no node";
  byId("bar").replaceChildren(
    ...sources.map((source) => {
      const part = make("span", { className: source });
      part.style.flexGrow = String(bytes[source]);
      return part;
    }),
  );
  byId("totals").replaceChildren(
    ...sources.map((source) =>
      make("li", { className: source, textContent: `${labels[source]} ${size(bytes[source])}` }),
    ),
    make("li", { className: "uploaded", textContent: `uploaded ${size(bytes.uploaded)}` }),
  );
}

async function showRequests(): Promise<void> {
  const counts = Object.entries<number>((await (await fetch("/requests")).json()) ?? {});
  const sum = (own: boolean): string =>
    String(counts.reduce((total, [path, n]) => total + (/^\/(photos|api)\//.test(path) === own ? n : 0), 0));
  byId("origin-requests").textContent = sum(true);
  byId("third-party-requests").textContent = sum(false);
}

function offerVisitors(): void {
  const spare = visitors.split(" ");
  const button = byId<HTMLButtonElement>("add");
  button.disabled = false;
  button.onclick = () => {
    const next = byId("visitors").children.length + 1;
    const frame = make("iframe", { title: `Visitor ${next}`, src: `${spare.shift()}/?visitor=${next}` });
    addEventListener("message", ({ source, data }) => {
      if (source === frame.contentWindow) frame.style.height = `${Number(data)}px`;
    });
    byId("visitors").append(frame);
    frame.scrollIntoView({ behavior: "smooth", block: "nearest" });
    byId("visitor-count").textContent = String(next);
    button.disabled = spare.length === 0;
  };
}

function every(ms: number, update: () => Promise<void>): void {
  const run = (): void =>
    void update()
      .catch(() => {})
      .then(() => setTimeout(run, ms));
  run();
}

if (number > 1) {
  document.body.classList.add("embedded");
  byId("name").textContent = `Visitor ${number}`;
  new ResizeObserver(() => parent.postMessage(Math.ceil(byId("visitors").getBoundingClientRect().height), "*")).observe(
    document.body,
  );
} else {
  every(700, showRequests);
}

const { crowdcache } = window as { crowdcache?: Crowdcache };
if (crowdcache) {
  crowdcache.addEventListener("response", ({ detail: { url, source, cacheStatus } }) => {
    const badge = badges.get(url);
    if (badge) Object.assign(badge, { className: `badge ${source}`, textContent: labels[source], title: cacheStatus });
  });
  crowdcache.addEventListener("warning", ({ detail }) =>
    Object.assign(byId("warning"), { hidden: false, textContent: detail.message }),
  );
  // A real site asks first. Here every visitor is the person who started the demo.
  const consent = byId<HTMLInputElement>("consent");
  consent.onchange = () => crowdcache.consent(consent.checked);
  crowdcache.consent(consent.checked);
  await crowdcache.ready;
  every(700, () => showTotals(crowdcache));
}
await addContent();
document.body.classList.add("loaded");
if (number === 1) offerVisitors();
