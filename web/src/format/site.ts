/** The site file and its routes, as Go's package site reads them. */

import { type Binary, fromBase64, toBytes, utf8 } from "./bytes.ts";
import type { Checks } from "./checks.ts";
import { canonicalUrl } from "./digest.ts";

export interface Site {
  name: string;
  keys: Binary[];
  nodes: string[];
  waitMs: number;
  leaseWaitMs: number;
  routes: Route[];
}

export interface Route {
  match: string;
  pattern: Parts;
  subdomains: boolean;
  methods: string[];
  cookies: string[];
  headers: string[];
  forward: string[];
  ignoreParams: string[];
  /** Undefined if Last-Modified may suggest a lifetime. */
  maxAge: number | undefined;
  pageMaxAge: number;
  staleIfError: number;
  bypassCookies: string[];
  serves: number;
  reshare: boolean;
  members: boolean;
  bypass: boolean;
  images: boolean;
  strong: boolean;
  nodes: string[];
}

/** A canonical URL taken apart, so that a star in one part cannot reach into the next. */
interface Parts {
  scheme: string;
  host: string;
  path: string;
  query: string | undefined;
}

const none: string[] = [];
/** Each field with its default. Null stands for what only others read. */
const siteFields = {
  ...{ site: "", keys: none, nodes: none, waitMs: 1000, leaseWaitMs: 5000, routes: [] as object[] },
  ...{ shim: true, consent: "page", turn: null, $schema: null, bootstrap: null, placement: null, strong: null },
};
const routeFields = {
  ...{ match: "", methods: none, cookies: none, headers: none, forward: none, ignoreParams: none, nodes: none },
  ...{ maxAge: -1, serves: 20, reshare: true, bypass: false, trust: "signed", consistency: "expiry" },
  ...{ pageMaxAge: 0, bypassCookies: none, ignoreCookies: null, upper: null, lower: null, tables: null },
  ...{ staleIfError: 0, images: false, slices: null, referer: null, responseHeaders: null },
};

const choices: Record<string, RegExp> = {
  consent: /^(page|ask|granted)$/,
  trust: /^(signed|members)$/,
  consistency: /^(expiry|strong)$/,
};

function check(valid: unknown, field: string): asserts valid {
  if (!valid) throw new Error(`the site file has a wrong "${field}"`);
}

function fieldsOf<T extends Record<string, unknown>>(object: object, defaults: T): T {
  for (const [name, value] of Object.entries(object)) {
    const usual = defaults[name];
    check(
      usual === null || (usual?.constructor === Object(value).constructor && choices[name]?.test(value) !== false),
      name,
    );
  }
  return { ...defaults, ...object };
}

/** Throws at the first mistake, with few words. The engine finds more of them, and says how to mend each. */
export function parseSite(text: string): Site {
  const { site, keys, nodes, waitMs, leaseWaitMs, routes } = fieldsOf(JSON.parse(text), siteFields);
  check(site, "site");
  const ordered = routes.map(parseRoute).sort((a, b) => Number(a.images) - Number(b.images));
  return { name: site, keys: keys.map(parseKey), nodes, waitMs, leaseWaitMs, routes: ordered };
}

function parseKey(text: string): Binary {
  const key = fromBase64(text.split(/^ed25519:/)[1] ?? "");
  check(key.length === 32, "keys");
  return key;
}

export function parseRoute(object: object): Route {
  const { match, methods, headers, forward, maxAge, trust, consistency, ...rest } = fieldsOf(object, routeFields);
  const starless = match.replace(/^(\w+:\/\/)\*\./, "$1");
  const url = canonicalUrl(utf8(starless));
  check(url && !match.includes("#"), "match");
  const lower = (names: string[]): string[] => names.map((name) => name.toLowerCase());
  return {
    ...rest,
    match,
    pattern: partsOf(url),
    subdomains: starless !== match,
    methods: methods.length > 0 ? methods : ["GET", "HEAD"],
    headers: lower(headers),
    forward: lower(forward),
    nodes: rest.nodes.map((node) => node.replace(/\/+$/, "")),
    maxAge: maxAge < 0 ? undefined : maxAge,
    members: trust === "members",
    strong: consistency === "strong",
  };
}

function partsOf(url: string): Parts {
  const [, scheme = "", host = "", path = "", query] = /^(\w+):\/\/([^/]*)\/([^?]*)(?:\?(.*))?$/s.exec(url) ?? [];
  return { scheme, host, path, query };
}

/** Returns the first route that matches a canonical URL. It may be a bypass. */
export function firstMatch(site: Site, url: string): Route | undefined {
  const { scheme, host, path, query = "" } = partsOf(url);
  if (climbs(path)) return undefined;
  return site.routes.find(
    ({ pattern, subdomains }) =>
      scheme === pattern.scheme &&
      (subdomains ? host.endsWith(`.${pattern.host}`) : host === pattern.host) &&
      glob(pattern.path, path) &&
      (pattern.query === undefined || glob(pattern.query, query)),
  );
}

/** Returns the route of any URL, if it has one. */
export function routeOf(site: Site, url: string): Route | undefined {
  const canonical = canonicalUrl(url);
  const route = canonical ? firstMatch(site, canonical) : undefined;
  return route?.bypass ? undefined : route;
}

/** Returns a URL as it goes into a key. */
export function keyedUrl(route: Route | undefined, url: string): string {
  return canonicalUrl(url, (name) => Boolean(route?.ignoreParams.some((pattern) => glob(pattern, name)))) ?? "";
}

/** Stands for a route between peers, which see keys and no URLs. */
export async function routeId(checks: Checks, route: Route): Promise<number> {
  const sum = toBytes(await checks.hash(toBytes(utf8(route.match))));
  return (new DataView(sum.buffer).getUint32(0) >>> 2) + 1;
}

/** Reports whether some origin might find a ".." segment in a path. */
function climbs(path: string): boolean {
  const decoded = path
    .replace(/%25/g, "%")
    .replace(/%2e/gi, ".")
    .replace(/%2f|%5c|\\/gi, "/")
    .replace(/%3b/gi, ";");
  return /(^|\/)\.\.($|[/;])/.test(decoded);
}

function glob(pattern: string, text: string): boolean {
  const [first = "", ...rest] = pattern.split("*");
  const last = rest.pop();
  if (last === undefined) return text === first;
  if (!text.startsWith(first)) return false;
  let at = first.length;
  for (const literal of rest) {
    at = text.indexOf(literal, at);
    if (at < 0) return false;
    at += literal.length;
  }
  return text.slice(at).endsWith(last);
}
