/** Chunks of text travel as raw DEFLATE. */

import { nothing } from "../shared/async.ts";
import { type Bytes, concat } from "./bytes.ts";

/** What is given to the decompressor at once. It comes out at most 1,032 times as long. */
const sip = 8 << 10;
const compressibleTypes =
  /^[ \t]*(text\/[^;]*|[^;]*\+(json|xml)|application\/(json|xml|wasm|(x-)?javascript|ecmascript|x-font-[ot]tf)|font\/[ot]tf)[ \t]*(;|$)/i;

export function canInflate(): boolean {
  try {
    return Boolean(new DecompressionStream("deflate-raw"));
  } catch {
    return false;
  }
}

/** Reports whether a body of some type is worth compressing. */
export function compressible(contentType: string): boolean {
  return compressibleTypes.test(contentType);
}

/** Returns undefined unless that saves a tenth. */
export async function deflate(data: Bytes): Promise<Bytes | undefined> {
  return through(new CompressionStream("deflate-raw"), data, data.length, 0.9 * data.length);
}

/** Returns undefined for what is not DEFLATE, or comes to more than `length` bytes. */
export async function inflate(deflated: Bytes, length: number): Promise<Bytes | undefined> {
  return deflated.length < length ? through(new DecompressionStream("deflate-raw"), deflated, sip, length) : undefined;
}

async function through(
  stream: GenericTransformStream,
  input: Bytes,
  step: number,
  limit: number,
): Promise<Bytes | undefined> {
  const writer = stream.writable.getWriter();
  const reader: ReadableStreamDefaultReader<Bytes> = stream.readable.getReader();
  const feed = async (): Promise<void> => {
    for (let at = 0; at < input.length; at += step) await writer.write(input.subarray(at, at + step));
    await writer.close();
  };
  feed().catch(nothing); // The reader hears of it too.

  const parts: Bytes[] = [];
  try {
    for (let length = 0; length <= limit; ) {
      const { value } = await reader.read();
      if (!value) return concat(parts);
      parts.push(value);
      length += value.length;
    }
    await reader.cancel();
  } catch {
    // It is malformed.
  }
  return undefined;
}
