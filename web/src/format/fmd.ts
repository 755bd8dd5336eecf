/** File metadata, as Go's package fmd encodes it. */

import { type Binary, type Bytes, Cursor, concat, malformed, toBytes } from "./bytes.ts";
import type { Checks } from "./checks.ts";
import type { Pairs } from "./digest.ts";

export const chunkSize = 40 << 10;
export const maxLength = 1 << 30;
/** How far ahead of the reader's clock an FMD or a purge may be dated. */
export const maxSkewMs = 60_000;
const maxHeader = 32 << 10;
const signatureLength = 32 + 64;

export interface Fmd {
  encoded: Bytes;
  key: Binary;
  /** Unix milliseconds. */
  made: number;
  expires: number;
  status: number;
  length: number;
  digest: Binary;
  headers: Pairs;
  /** The chunks' digests. */
  ids: Binary[];
  /** "" if it is unsigned. */
  signer: Binary;
  signature: Binary;
}

export const chunkCount = (length: number): number => Math.ceil(length / chunkSize);

export const chunkLength = (fmd: Fmd, index: number): number => Math.min(chunkSize, fmd.length - index * chunkSize);

export const fresh = (fmd: Fmd, now: number): boolean => now < fmd.expires && fmd.made <= now + maxSkewMs;

/** A response's other forms have keys that differ from its own in the last byte alone. */
export const answers = (fmd: Fmd, key: Binary): boolean => fmd.key.startsWith(key.slice(0, 31));

/** The key of a large file's head. */
export const headKey = (key: Binary): Binary => key.slice(0, 31) + String.fromCharCode(key.charCodeAt(31) ^ 1);

export const sameBody = (a: Fmd, b: Fmd): boolean =>
  a.length === b.length && a.digest === b.digest && a.ids.every((id, i) => id === b.ids[i]);

/** Throws on any bytes that an encoder would not have written. It does not check the signature. */
export function decodeFmd(bytes: Bytes): Fmd {
  const encoded = bytes.slice(); // Let go of the packet.
  const cursor = new Cursor(encoded);
  const version = cursor.bigEndian(1);
  const key = cursor.binary(32);
  const made = cursor.bigEndian(8);
  const expires = cursor.bigEndian(8);
  const status = cursor.bigEndian(2);
  const length = cursor.bigEndian(8);
  const digest = cursor.binary(32);
  const headers = decodeHeaders(cursor);
  if (version !== 1 || status < 200 || status > 599 || length > maxLength) throw malformed();
  if (expires <= made || expires >= 2 ** 63) throw malformed();
  const ids = Array.from({ length: chunkCount(length) }, () => cursor.binary(32));
  if (cursor.left !== 0 && cursor.left !== signatureLength) throw malformed();
  const signer = cursor.binary(cursor.left && 32);
  const signature = cursor.binary(cursor.left);
  return { encoded, key, made, expires, status, length, digest, headers, ids, signer, signature };
}

function decodeHeaders(cursor: Cursor): Pairs {
  const start = cursor.left;
  const headers: Pairs = [];
  for (let count = cursor.bigEndian(2); count > 0; count--) {
    const name = cursor.binary(cursor.bigEndian(2));
    const value = cursor.binary(cursor.bigEndian(2));
    const valid = /^[a-z\d!#$%&'*+.^_`|~-]+$/.test(name) && !/[^\t -~\x80-\xff]/.test(value);
    if (!valid || name < (headers.at(-1)?.[0] ?? "") || start - cursor.left > maxHeader) throw malformed();
    headers.push([name, value]);
  }
  return headers;
}

/** Reports whether one of the keys signed an FMD. */
export async function signedBy(checks: Checks, keys: Binary[], fmd: Fmd): Promise<boolean> {
  if (!keys.includes(fmd.signer)) return false;
  const message = concat([toBytes("crowdcache fmd\0"), fmd.encoded.subarray(0, -signatureLength)]);
  return checks.verify(fmd.signer, message, fmd.signature);
}

export async function isChunk(checks: Checks, fmd: Fmd, index: number, data: Bytes): Promise<boolean> {
  return data.length === chunkLength(fmd, index) && (await checks.hash(data)) === fmd.ids[index];
}

/** Cuts a body into chunks that share no memory with it. */
export function split(body: Bytes): Bytes[] {
  return Array.from({ length: chunkCount(body.length) }, (_, i) => body.slice(i * chunkSize, (i + 1) * chunkSize));
}
