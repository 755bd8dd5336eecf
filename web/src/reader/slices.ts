/** Reads a large file, of which a head has the header, from one slice after another. Go's policy/slice.go has the rules. */

import type { Bytes } from "../format/bytes.ts";
import { keyOf } from "../format/digest.ts";
import { chunkSize } from "../format/fmd.ts";
import type { Query } from "../http/query.ts";
import type { View } from "../http/view.ts";
import { nothing } from "../shared/async.ts";
import type { Answer } from "./answer.ts";
import { streamOf } from "./hit.ts";
import { fetchShared } from "./origin.ts";
import { checks, requests, site } from "./parts.ts";
import { Wait } from "./wait.ts";

const sliceSize = 32 * chunkSize;

const byteRange = (from: number, to: number): string => `bytes=${from}-${to - 1}`;

/** Answers with a view of a head's file, or else resolves to the reason why its first slice is not to be had. */
export async function fromSlices(
  query: Query,
  { status, headers, from, to }: View,
  wait: Wait,
): Promise<Answer | string> {
  const etag = headers.get("etag");
  const validator = etag?.startsWith('"') ? etag : `${headers.get("last-modified")}`;
  const { shared } = query;

  /** Where the slices that have been asked for end. */
  let end = from;
  const askNext = async (wait: Wait): Promise<Answer | string> => {
    const skip = end % sliceSize;
    const start = end - skip;
    end = start + sliceSize;
    const key = await keyOf(checks, "", { method: "SLICE", url: `${start / sliceSize} ${validator}`, body: query.key });
    const fields = shared.headers.concat([
      ["if-range", validator],
      ["range", byteRange(start, start + sliceSize)],
    ]);
    const wanted = new Headers({ range: byteRange(skip, to - start) });
    return requests.slice({ ...query, key, start, headers: wanted, shared: { ...shared, headers: fields } }, wait);
  };
  const bodyOf = (answer: Answer | string): Response["body"] | undefined => (answer as Answer).response?.body;

  const first = await askNext(wait);
  let reader = bodyOf(first)?.getReader();
  if (!reader) return first;

  const abort = new AbortController();
  let at = from;
  let currentEnd = end;
  let ahead: Promise<Answer | string> | undefined;
  /** Has the origin send all the rest, and takes it only if it is of the same version. */
  const fromOrigin = async (): Promise<Response["body"]> => {
    const rest = await fetchShared(query, { range: byteRange(at, to) }, { signal: abort.signal });
    // Another origin's ETag may be hidden.
    const name = rest.headers.has("etag") ? "etag" : "last-modified";
    const same = currentEnd && rest.status === 206 && headers.has(name) && rest.headers.get(name) === headers.get(name);
    currentEnd = 0;
    if (same) return rest.body;
    void rest.body?.cancel();
    void requests.invalidate(shared.url);
    throw new TypeError("crowdcache: holders-failed");
  };
  const next = async (): Promise<Bytes[] | undefined> => {
    while (at < to) {
      const { value } = (await reader?.read().catch(nothing)) ?? {};
      if (value) {
        at += value.length;
        return [value];
      }
      abort.signal.throwIfAborted();
      const body = at === currentEnd && bodyOf(await (ahead ?? askNext(new Wait(site))));
      if (body) currentEnd = end;
      ahead = body && end < to ? askNext(new Wait(site)) : undefined;
      reader = (body || (await fromOrigin()))?.getReader();
    }
    return undefined;
  };
  const stream = streamOf([], next, () => {
    abort.abort();
    reader?.cancel().catch(nothing);
  });
  return { ...(first as Answer), response: new Response(stream, { status, headers }) };
}
