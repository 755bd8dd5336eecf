/** Keeps a page that reads a file in ranges from getting two versions of it, one from a copy and one from the origin. */

import { Table } from "../shared/table.ts";

const seenMs = 24 * 3600_000;

/** For each page and URL, the last response's header, and whether that was a copy's. */
const seen = new Table<[headers: Headers, wasCopy: boolean]>();

/**
 * Reports whether a response may follow those that a page has had, and if so notes it. A copy must be of
 * the same version. The origin's may be of another, unless that would pass unnoticed.
 */
export function follows(page: string, request: Request, { headers, ok }: Response, isCopy: boolean): boolean {
  const key = page + request.url;
  const range = request.headers.get("range");
  const [last, wasCopy] = (range && ok && seen.get(key)) || [];
  // Another origin's ETag may be hidden. Copies of a file that has no validator differ in their Date.
  const name = ["etag", "last-modified", "date"].find((field) => last?.has(field) && headers.has(field));
  const isSame = !last || (name && last.get(name) === headers.get(name));
  // A page that reads a file's start again is starting over.
  const unnoticed = wasCopy && name === "last-modified" && !range?.startsWith("bytes=0-");
  if (!isSame && (isCopy || unnoticed)) return false;
  if (ok && (range || headers.has("etag") || headers.has("last-modified"))) seen.set(key, [headers, isCopy], seenMs);
  return true;
}
