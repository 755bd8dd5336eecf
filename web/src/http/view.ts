/** The part of a shared response that one caller gets. */

import type { Fmd } from "../format/fmd.ts";
import { date } from "./fields.ts";
import type { Query } from "./query.ts";

export interface View {
  status: number;
  headers: Headers;
  /** The bytes of the body to send, `to` excluded. */
  from: number;
  to: number;
}

/** Returns the fields that an FMD is good for. A pin proves the body alone, so without a voucher that is its type. */
export function headersOf(fmd: Fmd, vouched: boolean): Headers {
  if (vouched) return new Headers(fmd.headers.filter(([name]) => !name.startsWith("crowdcache-")));
  const headers = new Headers(fmd.headers.filter(([name]) => name === "content-type"));
  headers.set("x-content-type-options", "nosniff");
  headers.set("content-security-policy", "sandbox");
  return headers;
}

/**
 * Returns the reason why a page must not be given a shared response, or "". Such a response skips
 * the browser's own checks, so where one would apply, the browser is left to ask the origin.
 */
export function refusal({ asked }: Query, status: number, headers: Headers): string {
  if (status >= 300 && status < 400) return "redirect";
  if (headers.has("content-encoding")) return "content-encoding";
  if (!asked.crossOriginFrom) return "";
  const allowed = headers.get("access-control-allow-origin");
  let admitted = allowed === "*" || allowed === asked.crossOriginFrom;
  if (asked.opaque) admitted = (headers.get("cross-origin-resource-policy") || "cross-origin") === "cross-origin";
  else if (asked.sendsCookies) {
    admitted = allowed === asked.crossOriginFrom && headers.get("access-control-allow-credentials") === "true";
  }
  return admitted ? "" : "cross-origin";
}

/** Applies the caller's method, conditions and range. It changes `headers`. */
export function viewOf(query: Query, fmd: Fmd, headers: Headers, now: number): View {
  headers.set("age", String(Math.floor(Math.max(now - fmd.made, 0) / 1000)));
  headers.set("date", new Date(fmd.made).toUTCString());
  if (notModified(query, fmd.status, headers)) {
    headers.delete("content-type");
    return { status: 304, headers, from: 0, to: 0 };
  }
  let view: View = { status: fmd.status, headers, from: 0, to: fmd.length };
  if (query.asked.method === "GET" && fmd.status === 200 && rangeApplies(query, headers)) {
    view = narrow(view, query.headers.get("range") ?? "");
  }
  if (view.status !== 204) view.headers.set("content-length", String(view.to - view.from));
  return query.asked.method === "HEAD" ? { ...view, to: 0 } : view;
}

function notModified({ asked, headers }: Query, status: number, response: Headers): boolean {
  if (asked.method === "POST" || status !== 200) return false;
  const strong = (tag: string | null): string | undefined => tag?.replace(/^W\//, "");
  if (headers.has("if-none-match")) {
    // In an entity tag a backslash escapes nothing.
    const tags: string[] = headers.get("if-none-match")?.match(/(?:"[^"]*"?|[^ \t,"])+/g) ?? [];
    return tags.some((tag) => tag === "*" || strong(tag) === strong(response.get("etag")));
  }
  return date(response.get("last-modified") ?? response.get("date")) <= date(headers.get("if-modified-since"));
}

/** Evaluates If-Range, which takes strong validators only. */
function rangeApplies({ headers }: Query, response: Headers): boolean {
  const condition = headers.get("if-range");
  if (!condition || condition === response.get("etag")) return !condition?.startsWith("W/");
  // A body that was sent in the second of its last change may have changed again.
  return condition === response.get("last-modified") && date(response.get("date")) > date(condition);
}

/** Applies a single byte range, and ignores any other Range field. */
function narrow(view: View, field: string): View {
  const [, first = "", last = ""] = /^bytes=\s*(\d*)-(\d*)$/i.exec(field) ?? [];
  const { headers, to: length } = view;
  if (length === 0 || first + last === "" || (first && last && Number(first) > Number(last))) return view;
  const from = first ? Number(first) : Math.max(length - Number(last), 0);
  const to = first && last ? Math.min(Number(last) + 1, length) : length;
  if (from >= length) {
    const kept = new Headers([...headers].filter(([name]) => name === "date" || name.startsWith("access-control-")));
    kept.set("content-range", `bytes */${length}`);
    return { status: 416, headers: kept, from: 0, to: 0 };
  }
  // These are of the whole.
  headers.delete("content-digest");
  headers.delete("content-md5");
  headers.set("content-range", `bytes ${from}-${to - 1}/${length}`);
  return { status: 206, headers, from, to };
}
