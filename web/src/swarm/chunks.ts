/** Chunks as they travel. */

import type { Bytes } from "../format/bytes.ts";
import type { Checks } from "../format/checks.ts";
import { canInflate, compressible, deflate, inflate } from "../format/deflate.ts";
import { chunkLength, type Fmd, isChunk } from "../format/fmd.ts";
import type { Message } from "../format/wire.ts";
import { nothing } from "../shared/async.ts";
import type { Source } from "../shared/protocol.ts";
import { failure, type Next } from "./link.ts";

/** A checked chunk, and where it came from. */
export interface Piece {
  data: Bytes;
  source: Source;
}

/** Whether to ask for compressed chunks. */
export const inflates = canInflate();

/** The compressed form of each chunk in memory, so that it is compressed once, or passed on as it came. */
const deflatedForms = new WeakMap<Bytes, Promise<Bytes | undefined>>();

/** Resolves to undefined for a chunk that travels plain. */
export async function deflated(fmd: Fmd, data: Bytes): Promise<Bytes | undefined> {
  if (!inflates || !compressible(fmd.headers.find(([name]) => name === "content-type")?.[1] ?? "")) return undefined;
  if (!deflatedForms.has(data)) deflatedForms.set(data, deflate(data));
  return deflatedForms.get(data);
}

/** Returns a reply's chunk, and throws if that is not the FMD's. */
export async function checked(
  checks: Checks,
  fmd: Fmd,
  index: number,
  reply: Pick<Message<"replyChunk">, "data" | "deflated">,
): Promise<Bytes> {
  const isDeflated = reply.deflated.length > 0 && reply.data.length === 0;
  const data = isDeflated ? await inflate(reply.deflated, chunkLength(fmd, index)) : reply.data;
  if (!data || !(await isChunk(checks, fmd, index, data))) throw new Error(failure.corrupt);
  if (isDeflated) deflatedForms.set(data, Promise.resolve(reply.deflated));
  return data;
}

/**
 * Takes the chunks that come with a listing: its inline body, or those that follow it. It resolves
 * once they have arrived, to promises that each has been checked.
 */
export async function firstChunks(
  checks: Checks,
  { listing: { fmd, body }, following }: Pick<Message<"replyFmd">, "listing" | "following">,
  next?: Next,
): Promise<Promise<Bytes>[]> {
  if (!fmd) return [];
  const replies = body.length > 0 ? [{ data: body, deflated: new Uint8Array() }] : [];
  if (replies.length + following > fmd.ids.length) throw new Error(failure.corrupt);
  const chunks: Promise<Bytes>[] = [];
  for (let i = 0; i < replies.length + following; i++) {
    const reply = replies[i] ?? (await next?.(["replyChunk"]));
    if (!reply) break;
    const chunk = checked(checks, fmd, i, reply);
    chunk.catch(nothing); // Whoever awaits it may never get here.
    chunks.push(chunk);
  }
  return chunks;
}
