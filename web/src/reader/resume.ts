import { type Bytes, concat } from "../format/bytes.ts";
import { chunkLength, chunkSize, type Fmd, isChunk } from "../format/fmd.ts";
import type { Query } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import type { Piece } from "../swarm/chunks.ts";
import { fetchShared } from "./origin.ts";
import { checks, misses, store } from "./parts.ts";

/**
 * Has the origin finish a body whose holders have left. It returns a function that gives each chunk from
 * `start` on. They are checked like a holder's, so a body that has changed is never spliced onto the old one.
 */
export function resume(query: Query, fmd: Fmd, start: number, signal: AbortSignal): () => Promise<Piece[]> {
  const offset = (query.start ?? 0) + start * chunkSize;
  const extra = query.shared.method === "GET" ? { range: `bytes=${offset}-` } : {};
  const opened = fetchShared(query, extra, { signal }).then(({ status, body }) => {
    if (status !== 206) skip = offset;
    return body?.getReader();
  }, nothing);
  let skip = 0;
  let unread: Bytes = new Uint8Array();
  let index = start;

  return async () => {
    const reader = await opened;
    // A caller that has cancelled says nothing against the copy.
    signal.throwIfAborted();
    const length = chunkLength(fmd, index);
    while (unread.length < length) {
      const { value } = (await reader?.read()) ?? {};
      if (!value) break;
      unread = concat([unread, value.subarray(skip)]);
      skip = Math.max(skip - value.length, 0);
    }
    const data = unread.slice(0, length);
    unread = unread.subarray(length);
    if (await isChunk(checks, fmd, index++, data)) return [{ data, source: "origin" }];
    // The caller's next try must not be led down the same way.
    store.delete(fmd.key);
    misses.passBy(fmd.key, "holders-failed");
    throw new TypeError("crowdcache: holders-failed");
  };
}
