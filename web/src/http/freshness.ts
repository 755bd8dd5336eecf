/** What may be shared, and what a copy is good for. A signed FMD settles most of that, so this is a part of Go's rules. */

import { type Fmd, fresh, maxLength } from "../format/fmd.ts";
import { control, type Directives, date, deltaMs, directives, names, noCache, targeted } from "./fields.ts";
import { forwards, type Query, uncovered } from "./query.ts";

const maxHeuristicMs = 24 * 3600_000;
/** How far behind a Date may be and add nothing to a response's age. */
const dateSlackMs = 2000;
const cacheableByDefault = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/** The statuses that RFC 9110 defines. */
const understood = /20[0-5]|30[0-478]|4(0.|1[0-7]|2[126])|50[0-5]/;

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
export function standsIn(query: Query, fmd: Fmd, now: number): boolean {
  const found = whenStale(query, fmd, now);
  return Boolean(found && [found, query.control].some((one) => allows(one, "stale-if-error", now - fmd.expires)));
}

/** Returns a copy's directives if it is stale, and they do not forbid using it so. */
function whenStale(query: Query, fmd: Fmd, now: number): Directives | undefined {
  const found = control(new Headers(fmd.headers));
  const forbidden =
    noCache(found) || ["must-revalidate", "proxy-revalidate", "s-maxage"].some((name) => found.has(name));
  // What never had a lifetime may be the stranger's version of a personal page.
  const suits = !query.reduced || fmd.expires - fmd.made > 1;
  return now >= fmd.expires && !forbidden && suits ? found : undefined;
}

/** Returns why the origin's response cannot be shared, or "". Whoever signs it decides again. */
export function unshareable(query: Query, status: number, headers: Headers, now: number): string {
  const says = (name: string): boolean =>
    ["cache-control", "cdn-cache-control"].some((field) => directives(headers.get(field)).has(name));
  if (says("private")) return "private";
  if (says("no-store")) return "no-store";
  if (status === 429) return "origin-error";
  if ([0, 206, 304, 401, 407, 428, 431, 511].includes(status)) return "status";
  if (says("must-understand") && !understood.test(`${status}`)) return "status";
  if (names(headers.get("vary")).includes("*")) return "vary";
  if (/^(text\/event-stream|multipart\/x-mixed-replace)\s*(;|$)/i.test(headers.get("content-type") ?? ""))
    return "stream";
  if (Number(headers.get("content-length")) > maxLength) return "too-large";

  const lifetimeMs = sharedLifetimeMs(query, status, headers, now);
  if (lifetimeMs === undefined || lifetimeMs <= sharedAgeMs(headers, now) || noCache(control(headers))) {
    if (status >= 500) return "origin-error";
    return lifetimeMs === undefined ? "status" : "no-lifetime";
  }
  return uncovered(query, headers).some((name) => forwards(query.route, name)) ? "vary" : "";
}

function sharedAgeMs(headers: Headers, now: number): number {
  const statedMs = deltaMs(headers.get("age"));
  const lateMs = now - date(headers.get("date"));
  return lateMs > statedMs + dateSlackMs ? lateMs : statedMs;
}

/** Returns undefined for a response that may not be kept without a stated lifetime. */
function sharedLifetimeMs({ route }: Query, status: number, headers: Headers, now: number): number | undefined {
  const found = control(headers);
  const age = found.get("s-maxage") ?? found.get("max-age");
  if (age !== undefined) return deltaMs(age);
  if (headers.has("expires") && !targeted(headers)) return untilExpiresMs(headers, now);
  const byDefault = cacheableByDefault.includes(status);
  const guess = heuristicMs(headers, now);
  if (route.maxAge === undefined && guess !== undefined && (byDefault || found.has("public"))) return guess;
  return byDefault && status < 500 ? 1000 * (route.maxAge ?? 0) : undefined;
}

const sentAt = (headers: Headers, now: number): number => date(headers.get("date")) || now;

const untilExpiresMs = (headers: Headers, now: number): number =>
  date(headers.get("expires")) - sentAt(headers, now) || 0;

function heuristicMs(headers: Headers, now: number): number | undefined {
  const unchangedMs = sentAt(headers, now) - date(headers.get("last-modified"));
  return Number.isNaN(unchangedMs) ? undefined : Math.min(unchangedMs / 10, maxHeuristicMs);
}

/** When a response in the browser's HTTP cache was made, at the earliest. It is NaN without a Date. */
export const madeAt = (headers: Headers): number => date(headers.get("date")) - deltaMs(headers.get("age"));

/** Reports whether the browser would take a response from its HTTP cache without asking the origin. */
export function freshInBrowser(headers: Headers, now: number): boolean {
  const found = directives(headers.get("cache-control"));
  const ageMs = now - madeAt(headers);
  if (found.has("no-cache")) return false;
  if (found.has("max-age")) return ageMs < deltaMs(found.get("max-age"));
  return ageMs < (headers.has("expires") ? untilExpiresMs(headers, now) : (heuristicMs(headers, now) ?? 0));
}
