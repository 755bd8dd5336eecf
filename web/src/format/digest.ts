/** Canonical URLs and keys, as Go's package digest makes them. */

import { type Binary, prefixed, toBytes, utf8, varint } from "./bytes.ts";
import type { Checks } from "./checks.ts";

export type Pairs = [name: string, value: Binary][];

/** All that may shape a shared response. */
export interface Keyed {
  method: string;
  url: string;
  /** One for each name, in lower case. */
  headers?: Pairs;
  body?: Binary;
}

export const byName = ([a]: [string, unknown], [b]: [string, unknown]): number => (a < b ? -1 : Number(a > b));

export function keyOf(checks: Checks, site: string, { method, url, headers = [], body = "" }: Keyed): Promise<Binary> {
  const fields = [...headers].sort(byName).map(([name, value]) => prefixed(name) + varint(1) + prefixed(value));
  const start = ["crowdcache/1", utf8(site), method, url].map(prefixed);
  return checks.hash(toBytes([...start, varint(fields.length), ...fields, prefixed(body)].join("")));
}

const shape = /^(https?):\/\/([\w.-]+|\[[\da-f:.]+\])(?::(\d*))?(\/[^?]*)?(?:\?(.*))?$/is;

/** Returns undefined for what is no absolute http or https URL. */
export function canonicalUrl(raw: string, ignores?: (name: string) => boolean): string | undefined {
  const [whole = ""] = raw.split("#");
  const [, schemeText, host, port = "", path = "/", query] = shape.exec(whole) ?? [];
  if (!schemeText || !host || Number(port) > 65535 || /[^!-~\x80-\uffff]/.test(whole)) return undefined;
  const scheme = schemeText.toLowerCase();
  const usual = port === "" || port === (scheme === "http" ? "80" : "443");
  const url = `${scheme}://${host.toLowerCase()}${usual ? "" : `:${port}`}${path}`;
  // Some origins also split on ";", so to them "utm=x;id=7" holds an id.
  const kept = query?.split("&").filter((param) => param.includes(";") || !ignores?.(param.split("=")[0] ?? ""));
  return kept?.length ? `${url}?${kept.join("&")}` : url;
}

/** Spells alike the URLs that differ only in their percent-encoding. */
export function equivalent(url: string): string {
  return url.replace(/%([^%]{0,2})/g, (escaped, code: string) => {
    const character = /^[\da-f]+$/i.test(code) ? String.fromCharCode(Number.parseInt(code, 16)) : "";
    return /[\w.~-]/.test(character) ? character : escaped.toUpperCase();
  });
}
