/** A stored record, as Go's package store encodes it: a version byte, its fields, and the SHA-256 of both. */

import { type Binary, type Bytes, bigEndian, concat, toBytes } from "./bytes.ts";
import type { Checks } from "./checks.ts";
import { bool, int, list, metadata, struct, text } from "./codec.ts";
import { decodeFmd, type Fmd } from "./fmd.ts";
import { headerField } from "./wire.ts";

const version = 1;
const fields = struct({
  fmd: metadata,
  own: bool,
  headers: list(headerField),
  serves: int,
  askedUs: int,
  varies: list(text),
  note: bool,
});

export interface StoredRecord {
  /** Its signature, if it has one, was checked before it was stored. */
  fmd: Fmd;
  /** How many more readers may have the copy. */
  serves: number;
  /** When this browser asked the origin for it, in Unix microseconds, or 0 if another peer did. */
  askedUs: number;
  /** Marks a record that is no copy. It says that a URL changed at `askedUs`. */
  note?: boolean;
}

export async function encodeRecord(checks: Checks, record: StoredRecord): Promise<Bytes> {
  const content = concat([Uint8Array.of(version), fields.encode(record)]);
  return concat([content, toBytes(await checks.hash(content))]);
}

/** Returns undefined for what is no record. It leaves the digest to the caller. */
export function decodeRecord(data: Bytes): StoredRecord | undefined {
  try {
    const { fmd, serves, askedUs, note } = fields.decode(data.subarray(1, -32));
    return data[0] === version && fmd ? { fmd, serves, askedUs, note } : undefined;
  } catch {
    return undefined;
  }
}

/** Returns the note that a URL changed at a time. Its FMD has no body, and is never fresh. */
export function noteOf(key: Binary, at: number): StoredRecord {
  const times = bigEndian(Math.floor(at) - 2, 8) + bigEndian(Math.floor(at) - 1, 8);
  const fmd = decodeFmd(toBytes(`\x01${key}${times}${bigEndian(204, 2)}${"\0".repeat(8 + 32 + 2)}`));
  return { fmd, serves: 0, askedUs: Math.floor(at * 1000), note: true };
}
