import type { Bytes, Scope, Sieve } from "../shared/protocol.ts";

export interface Options {
  /** The site file's URL, or its content. */
  site: string | object;
  /** The URL of a service worker to register, which imports a node's /crowdcache-sw.js. */
  serviceWorker?: string | undefined;
  /** A node to try if none in the site file answers. */
  node?: string | undefined;
  /** The most that copies may take, in megabytes. The default is 128. */
  cacheMb?: number | undefined;
  /** The most uploaded in a day, in megabytes. The default is 200; 0 only downloads. */
  uploadMb?: number | undefined;
}

/** The little of the site file that is needed before the engine reads it all. */
export interface Config extends Scope {
  enabled: boolean;
  nodes: string[];
  turn: RTCIceServer | undefined;
  siteName: string;
  siteFile: Bytes;
  originUrl: string;
}

interface SiteFile {
  site?: unknown;
  shim?: unknown;
  nodes?: unknown;
  waitMs?: unknown;
  turn?: RTCIceServer;
  routes?: unknown;
}

interface Route {
  match?: unknown;
  methods?: unknown;
  bypass?: unknown;
}

export async function loadConfig({ site, node }: Options, fetch: typeof self.fetch): Promise<Config> {
  const inline = typeof site !== "string" || site.trimStart().startsWith("{");
  const originUrl = new URL(inline ? "" : site, document.baseURI).href;
  let siteFile: Bytes;
  if (inline) {
    siteFile = new TextEncoder().encode(typeof site === "string" ? site : JSON.stringify(site));
  } else {
    // This tells the service worker not to wait for an engine, which needs this very file.
    const response = await fetch(originUrl, { keepalive: true });
    if (!response.ok) throw new Error(`the site file ${originUrl} gives the status ${response.status}`);
    siteFile = new Uint8Array(await response.arrayBuffer());
  }

  const file = parse(siteFile);
  const routes: Route[] = list(file.routes).map(Object);
  const listed = shuffled(list(file.nodes).map(String));
  return {
    site: String(file.site),
    enabled: file.shim !== false,
    routes: routes.flatMap(sieveOf),
    waitMs: typeof file.waitMs === "number" ? file.waitMs : 1000,
    // The engine races the first few, so over a long list visitors spread.
    nodes: [...new Set([...listed, node ?? ""].map((url) => url.replace(/\/+$/, "")))].filter(Boolean),
    turn: file.turn,
    siteName: inline ? "the inline site file" : originUrl,
    siteFile,
    originUrl: inline ? location.href : originUrl,
  };
}

/** Any mistake is left for the engine to report, with its line and its fix. */
function parse(bytes: Bytes): SiteFile {
  const encoding =
    bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : "utf-8";
  try {
    return Object(JSON.parse(new TextDecoder(encoding).decode(bytes)));
  } catch {
    return {};
  }
}

const list = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

function shuffled<T>(items: T[]): T[] {
  const first = Math.floor(Math.random() * items.length);
  return [...items.slice(first), ...items.slice(0, first)];
}

function sieveOf({ match, methods, bypass }: Route): Sieve[] {
  const pattern = String(match);
  const [first = "", ...rest] = (pattern.split("?")[0] ?? "").split("*");
  const sieve = { post: list(methods).includes("POST"), bypass: bypass === true };
  // Only a plain prefix is exact enough to keep a request from the engine.
  if (sieve.bypass && pattern !== `${first}*`) return [];
  try {
    return [{ literals: [new URL(first).href, ...rest], ...sieve }];
  } catch {
    return [{ literals: [first.toLowerCase()], ...sieve }]; // The host has the star.
  }
}
