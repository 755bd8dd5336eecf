import { nothing } from "../shared/async.ts";
import type { Options } from "./options.ts";
import { recall, remember } from "./storage.ts";

/** How long a site file is used before the origin is asked for it again. */
export const siteFileMs = 10 * 60_000;

/** The little of the site file that a page needs. The reader reads all of it, and reports any mistake. */
export interface SiteFile {
  text: string;
  /** Undefined if it is inline. */
  url: string | undefined;
  shim?: unknown;
  consent?: unknown;
  nodes?: unknown;
  waitMs?: unknown;
  turn?: RTCIceServer;
  routes?: unknown;
}

const keyFor = (url: string): string => `crowdcache:site:${url}`;

/** Saves a site file as if it had just been fetched from its URL. */
export const keepSiteFile = (url: string, text: string): void => remember(keyFor(url), `${Date.now()} ${text}`);

/** With `afresh` it asks the origin, however lately it did. */
export async function loadSiteFile({ site }: Options, send: typeof fetch, afresh: boolean): Promise<SiteFile> {
  if (typeof site !== "string") return parse(JSON.stringify(site), undefined);
  if (site.trimStart().startsWith("{")) return parse(site, undefined);

  const url = new URL(site, document.baseURI).href;
  const [, at, kept] = /^(\d+) (.*)/s.exec(recall(keyFor(url)) ?? "") ?? [];
  if (kept && !afresh && Math.abs(Date.now() - Number(at)) < siteFileMs) return parse(kept, url);

  // With keepalive the service worker leaves it alone, though a route may cover it.
  const response = await send(url, { keepalive: true, cache: "no-cache" }).catch(nothing);
  // An origin that is failing needs the swarm all the more.
  const failing = !response || response.status >= 500;
  const text = response?.ok ? decode(new Uint8Array(await response.arrayBuffer())) : failing && kept;
  if (typeof text !== "string") throw new Error(`the site file ${url} gives the status ${response?.status ?? 0}`);
  keepSiteFile(url, text);
  return parse(text, url);
}

function decode(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = first === 0xfe || first === 0 ? "utf-16be" : first === 0xff || second === 0 ? "utf-16le" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

function parse(text: string, url: string | undefined): SiteFile {
  try {
    return { ...JSON.parse(text), text, url };
  } catch {
    return { text, url };
  }
}

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/** Returns the nodes that may serve the shim's other files. */
export const nodesOf = ({ node }: Options, file: SiteFile | undefined): string[] =>
  [node ?? [], listOf(file?.nodes)].flat().map((url) => String(url).replace(/\/+$/, ""));

/** Reports whether a route may match a URL. It spares other requests the wait for the reader, which decides. */
export function mayMatch(file: SiteFile, url: string): boolean {
  const fits = (literal: string): boolean => url.toLowerCase().includes(literal);
  return listOf(file.routes).some((route) =>
    `${Object(route).match}`
      .toLowerCase()
      .split(/\*|:(?:80|443)\b/)
      .every(fits),
  );
}
