/** What may be shared, and what a copy is good for. A signed FMD settles most of that, so this is a part of Go's rules. */

import { type Fmd, fresh } from "../format/fmd.ts";
import { control, type Directives, date, deltaMs, directives } from "./fields.ts";
import type { Query } from "./query.ts";

const maxHeuristicMs = 24 * 3600_000;
const cacheableByDefault = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];

/** A stale copy may answer while a new one is fetched. */
export type Use = "serve" | "refresh" | "validate";

const allows = (found: Directives, name: string, ms: number): boolean =>
  found.has(name) && ms < deltaMs(found.get(name));

export function useOf(query: Query, fmd: Fmd, now: number): Use {
  const asks = query.control;
  const staleMs = now - fmd.expires;
  if (asks.has("max-age") && now - fmd.made > deltaMs(asks.get("max-age"))) return "validate";
  if (asks.has("min-fresh") && -staleMs < deltaMs(asks.get("min-fresh"))) return "validate";
  if (fresh(fmd, now)) return "serve";
  const found = whenStale(query, fmd, now);
  if (!found) return "validate";
  if (asks.get("max-stale") === "" || allows(asks, "max-stale", staleMs)) return "serve";
  return allows(found, "stale-while-revalidate", staleMs) && !asks.has("max-age") ? "refresh" : "validate";
}

/** Reports whether a stale copy may answer if the origin fails. */
export function staleIfError(query: Query, fmd: Fmd, now: number): boolean {
  const found = whenStale(query, fmd, now);
  const staleMs = now - fmd.expires;
  const allowedBy = (one: Directives): boolean => allows(one, "stale-if-error", staleMs);
  return Boolean(found && (staleMs < query.route.staleIfError * 1000 || [found, query.control].some(allowedBy)));
}

/** Returns a copy's directives if it is stale, and they do not forbid using it so. */
function whenStale(query: Query, fmd: Fmd, now: number): Directives | undefined {
  const found = control(new Headers(fmd.headers));
  const forbidden =
    found.get("no-cache") === "" || ["must-revalidate", "proxy-revalidate", "s-maxage"].some((name) => found.has(name));
  // What never had a lifetime may be the stranger's version of a personal page.
  const suits = !query.reduced || fmd.expires - fmd.made > 1;
  return now >= fmd.expires && !forbidden && suits ? found : undefined;
}

/**
 * Returns why the origin's response cannot be shared, or "". These are the common reasons, which a
 * caller must hear at once. Whoever signs the response knows them all, and decides again.
 */
export function unshareable({ route }: Query, status: number, headers: Headers, now: number): string {
  // "max-age=60; private" means nothing but private.
  const said = ` ${headers.get("cache-control")} ${headers.get("cdn-cache-control")}`.replace(/"(\\.|[^"])*"/g, "");
  for (const word of ["private", "no-store"]) if (new RegExp(`[ ,;]${word}(?![\\w-])`, "i").test(said)) return word;
  if (headers.get("vary")?.includes("*")) return "vary";
  if (/^(text\/event-stream|multipart\/x-mixed-replace)\b/i.test(headers.get("content-type") ?? "")) return "stream";

  const found = control(headers);
  const byDefault = cacheableByDefault.includes(status);
  const guessMs = route.maxAge === undefined ? heuristicMs(headers, now) : 1000 * route.maxAge;
  const stated = statedMs(found.get("s-maxage") ?? found.get("max-age"), headers, now);
  // Whoever signs knows to which types pageMaxAge applies. Behind a front, asking would repeat each call of an API.
  const isPagePart = !FRONT || /html|css|javascript|image|font/.test(headers.get("content-type") ?? "");
  const lifetimeMs = stated ?? (byDefault || found.has("public") ? guessMs || (isPagePart ? route.pageMaxAge : 0) : 0);
  if (lifetimeMs > 0 && found.get("no-cache") !== "" && ![401, 403, 429].includes(status)) return "";
  if (status >= 500 || status === 429) return "origin-error";
  return byDefault ? "no-lifetime" : "status";
}

const sentAt = (headers: Headers, now: number): number => date(headers.get("date")) || now;

function statedMs(maxAge: string | undefined, headers: Headers, now: number): number | undefined {
  if (maxAge !== undefined) return deltaMs(maxAge);
  return headers.has("expires") ? date(headers.get("expires")) - sentAt(headers, now) || 0 : undefined;
}

const heuristicMs = (headers: Headers, now: number): number =>
  Math.min((sentAt(headers, now) - date(headers.get("last-modified"))) / 10, maxHeuristicMs) || 0;

/** When a response in the browser's HTTP cache was made, at the earliest. It is NaN without a Date. */
export const madeAt = (headers: Headers): number => date(headers.get("date")) - deltaMs(headers.get("age"));

/** Reports whether the browser would take a response from its HTTP cache without asking the origin. */
export function freshInBrowser(headers: Headers, now: number): boolean {
  const found = directives(headers.get("cache-control"));
  const lifetimeMs = statedMs(found.get("max-age"), headers, now) ?? heuristicMs(headers, now);
  return !found.has("no-cache") && now - madeAt(headers) < lifetimeMs;
}
