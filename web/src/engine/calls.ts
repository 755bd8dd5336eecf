/** What the reader asks of the engine. wasm/ implements these. */

import type { Binary, Bytes } from "../format/bytes.ts";
import type { Pairs } from "../format/digest.ts";
import type { Asked } from "../shared/protocol.ts";

/** A response that this browser fetched for the swarm. Times are in Unix milliseconds. */
export interface Job {
  siteFile: string;
  request: Asked;
  status: number;
  headers: Pairs;
  body: Bytes;
  asked: number;
  answered: number;
}

export interface Described {
  fmd: Bytes;
  chunks: Bytes[];
}

/** Each rejects with the reason if it cannot. */
export interface Calls {
  /** Compiles and runs the engine. It comes first. */
  start(wasm: Bytes): true;
  /** Returns what is wrong with a site file, and how to mend it. */
  explain(file: { name: string; text: string }): string;
  hash(input: { data: Bytes; bits: number }): Binary;
  verify(input: { signer: Binary; message: Bytes; signature: Binary }): boolean;
  /** Splits a response, and builds its FMD. That has the origin's signature if one came, unchecked. */
  describe(job: Job): Described;
  /** Returns the HandoverChunk messages for a response. A chunk that has a compressed form travels so. */
  handOver(job: Job & { fmd: Bytes; deflated: (Bytes | undefined)[] }): Bytes[];
  /** Describes the engine's own module, for other visitors. */
  describeSelf(input: { key: Binary; body: Bytes; now: number }): Described;
}

export interface Call {
  id: number;
  name: keyof Calls;
  input: unknown;
}

/** With no ID it is the tab's word that the worker has failed. */
export interface Result {
  id?: number;
  output?: unknown;
  error?: string;
}
