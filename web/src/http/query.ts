/** A request's route and key, or the reason why it cannot be shared. */

import { type Binary, type Bytes, fromBase64, hex, toBinary } from "../format/bytes.ts";
import type { Checks } from "../format/checks.ts";
import { byName, canonicalUrl, equivalent, type Keyed, keyOf, type Pairs } from "../format/digest.ts";
import { keyedUrl, type Route, routeOf, type Site } from "../format/site.ts";
import type { Asked } from "../shared/protocol.ts";
import { type Directives, deltaMs, directives, names } from "./fields.ts";

const maxRequestBody = 64 << 10;

/** A Subresource Integrity value: the digests of which a body must have one. */
export interface Pin {
  bits: number;
  sums: Binary[];
}

/** A request that can be shared. */
export interface Query {
  asked: Asked;
  /** The caller's fields, and its Cache-Control. */
  headers: Headers;
  control: Directives;
  route: Route;
  key: Binary;
  /** What may be sent for everybody: what is in the key, and what the route forwards. */
  shared: Required<Keyed>;
  /** Set if `shared` leaves out something that the caller sent. */
  reduced: boolean;
  /** Set if the caller wants the whole body, and not only its header or a range. */
  whole: boolean;
  pin: Pin | undefined;
  /** In a query for a slice, where in its file that starts. */
  start?: number;
  /** Set once the origin has failed, so that another peer's stale copy may do. */
  stale?: boolean;
}

/** Returns 1 if a query may be answered by a large file's head. Neither a pin nor an opaque body can be checked in parts. */
export const formsOf = ({ pin, asked }: Pick<Query, "pin" | "asked">): number => Number(!pin && !asked.opaque);

/** The fields that cannot change a decoded response, and those that a route cannot name. */
const harmless = /^(cookie|accept-encoding|content-length|cache-control|pragma|if-none-match|if-modified-since)$/;
const reserved =
  /^(authorization|cookie|host|content-(length|encoding)|accept-encoding|(if-)?range|if-(none-match|modified-since)|crowdcache-.*)$/;
/** The fields that may log a member in, or ask for a part of a page, as in Go's policy.isPersonalField. */
const personal =
  /^(?!user-agent$|sec-|crowdcache-)(.*-)?(apikey|auth|authenticated|authorization|cert|email|jwt|key|secret|session|token|user|hx|inertia|pjax|rsc|turbo)(-|$)/;

/** A route for images, as in Go's policy/images.go. */
const imageAccept = "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8";
const imageUrl = /^[^?#]*\.(png|jpe?g|gif|webp|avif|svg|ico)($|[?#])/i;

/** Reports whether a request is of the kind that its URL's route is for. */
export const isFor = (route: Route, url: string, headers: Headers): boolean =>
  !route.images || /^image\//.test(`${headers.get("accept")}`) || imageUrl.test(url);

const negotiates = (route: Route): boolean => route.images && !route.headers.includes("accept");

const refusesFormat = (route: Route, headers: Headers): boolean =>
  negotiates(route) && !headers.get("accept")?.includes("image/avif");

/** Returns the query, or else a reason for Cache-Status. */
export async function match(checks: Checks, site: Site, asked: Asked): Promise<Query | string> {
  const route = routeOf(site, asked.url);
  const headers = new Headers(asked.headers);
  if (route?.strong) return "strong";
  if (!route || !isFor(route, asked.url, headers)) return "no-route";
  const control = directives(headers.get("cache-control"));
  const pin = parsePin(asked.integrity);
  const reason = asked.integrity && !pin ? "request-header" : objection(route, asked, headers, control);
  if (reason) return reason;

  const post = asked.method === "POST";
  // An origin reads the same bytes differently under another Content-Type.
  const inKey = (name: string): boolean => route.headers.includes(name) || (post && name === "content-type");
  const cookies = cookieSubset(headers.get("cookie") ?? "", route.cookies);
  const keyed = [...[...headers].filter(([name]) => inKey(name)), ...cookies];
  const given = new Headers(headers);
  if (negotiates(route)) given.set("accept", imageAccept);
  const isSent = (name: string): boolean => forwards(route, name) || (name === "accept" && route.images);
  const sent = [...keyed, ...[...given].filter(([name]) => !inKey(name) && isSent(name))].sort(byName);
  const shared = {
    method: post ? "POST" : "GET",
    url: keyedUrl(route, asked.url),
    headers: sent,
    body: asked.body ? toBinary(asked.body) : "",
  };
  const leftOut = (name: string): boolean =>
    !harmless.test(name) && !sent.some(([other]) => other === name) && !adds(asked, name) && name !== "accept";
  return {
    ...{ asked, headers, control, route, shared, pin },
    key: await keyOf(checks, site.name, { ...shared, headers: keyed }),
    reduced:
      shared.url !== canonicalUrl(asked.url) || [...headers.keys()].some(leftOut) || refusesFormat(route, headers),
    whole: asked.method !== "HEAD" && !headers.has("range"),
  };
}

function objection(route: Route, asked: Asked, headers: Headers, control: Directives): string {
  const body = asked.body?.length ?? 0;
  const hidesCookies = asked.sendsCookies && !asked.cookiesKnown && route.cookies.length > 0;
  if (headers.has("authorization")) return "authorization";
  if (!route.methods.includes(asked.method)) return "method";
  if (asked.body && headers.has("content-encoding")) return "request-body";
  if (headers.has("if-match") || headers.has("if-unmodified-since") || hidesCookies) return "request-header";
  if (asked.integrity && headers.has("range")) return "request-header";
  if (FRONT && hasPersonalField(route, headers)) return "request-header";
  if (control.has("no-store")) return "no-store";
  // The browser's own cache must hear of that too.
  if (control.has("no-cache") || (control.has("max-age") && deltaMs(control.get("max-age")) === 0)) return "reload";
  return body > maxRequestBody ? "request-body" : "";
}

function hasPersonalField(route: Route, headers: Headers): boolean {
  if (route.bypassCookies.length === 0) return false;
  if (headers.get("x-requested-with") === "XMLHttpRequest") return true;
  const isNamed = (name: string): boolean => route.headers.includes(name) || route.forward.includes(name);
  return [...headers.keys()].some((name) => personal.test(name) && !isNamed(name));
}

/** Returns the named cookies as a field, ordered by name. */
function cookieSubset(field: string, wanted: string[]): Pairs {
  // trim() would also take the byte 0xa0, in which the UTF-8 of "à" ends.
  const cookies = field.split(/[ \t]*;[ \t]*/).map((pair): Pairs[0] => [pair.split("=")[0] ?? "", pair]);
  const subset = cookies.filter(([name]) => wanted.includes(name)).sort(byName);
  return subset.length > 0 ? [["cookie", subset.map(([, pair]) => pair).join("; ")]] : [];
}

function forwards(route: Route, name: string): boolean {
  return !reserved.test(name) && (route.forward.includes(name) || route.forward.includes("*"));
}

/** Reports whether the browser sends a field of its own accord. */
function adds(asked: Asked, name: string): boolean {
  if (name === "cookie") return asked.sendsCookies;
  if (name === "origin") return asked.crossOriginFrom !== "" && !asked.opaque;
  return /^(user-agent$|accept-language$|referer$|sec-)/.test(name);
}

/** Returns the fields on which a response varies, and which its key does not cover. */
function uncovered({ route, asked }: Query, response: Headers): string[] {
  const covered = (name: string): boolean =>
    name === "accept-encoding" ||
    (name === "cookie" && route.cookies.length + route.bypassCookies.length > 0) ||
    (name === "content-type" && asked.method === "POST") ||
    route.headers.includes(name);
  return names(response.get("vary")).filter((name) => !covered(name));
}

/** Reports whether a shared response suits this caller. */
export function selects(query: Query, response: Headers): boolean {
  if (FRONT && query.route.pageMaxAge > 0 && response.get("content-type")?.startsWith("text/html")) {
    // An app that states no lifetime has had no reason to say that it varies.
    const accept = query.headers.get("accept") ?? "";
    if (accept.includes("json") && !accept.includes("html")) return false;
  }
  const has = (name: string): boolean => query.asked.headers.some(([own]) => own === name) || adds(query.asked, name);
  const sent = (name: string): boolean => query.shared.headers.some(([own]) => own === name);
  const suits = (name: string): boolean =>
    name === "accept" && refusesFormat(query.route, query.headers) ? false : !has(name) || sent(name);
  return uncovered(query, response).every(suits);
}

/** Returns the strongest digests of an integrity value, or undefined if it has none or they are malformed. */
export function parsePin(integrity: string): Pin | undefined {
  for (const bits of [512, 384, 256]) {
    const items = integrity.split(/\s+/).filter((item) => item.startsWith(`sha${bits}-`));
    const sums = items.map((item) => fromBase64(item.slice(7).split("?")[0] ?? ""));
    if (sums.length > 0) return sums.every((sum) => sum.length === bits / 8) ? { bits, sums } : undefined;
  }
  return undefined;
}

export const fitsPin = async (checks: Checks, pin: Pin, body: Bytes): Promise<boolean> =>
  pin.sums.includes(await checks.hash(body, pin.bits));

/** The value of Crowdcache-Key, by which an origin that signs knows a shared fetch. */
export const keyField = (key: Binary): string => `1220${hex(key)}`;

/** The key of the note that a URL has changed, whatever the query's cookies, headers and body. */
export const resourceKey = (checks: Checks, url: string): Promise<Binary> =>
  keyOf(checks, "", { method: "RESOURCE", url: equivalent(url) });

/** What a purge of a URL names. */
export const urlTarget = (checks: Checks, site: Site, url: string): Promise<Binary> =>
  keyOf(checks, site.name, { method: "GET", url: equivalent(url) });

/** What purges of a response's tags name. */
export function tagTargets(checks: Checks, surrogateKey: string): Promise<Binary[]> {
  const tags = surrogateKey.split(/[ \t,]/).filter(Boolean);
  return Promise.all(tags.map((url) => keyOf(checks, "", { method: "TAG", url })));
}
