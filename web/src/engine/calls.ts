/** What the reader asks of the engine. The host completes each input, and wasm/ does the work. */

import type { Binary, Bytes } from "../format/bytes.ts";
import type { Pairs } from "../format/digest.ts";
import type { Asked } from "../shared/protocol.ts";

/** A response that this browser fetched for the swarm. Times are in Unix milliseconds. */
export interface Job {
  request: Asked;
  status: number;
  headers: Pairs;
  body: Bytes;
  asked: number;
  answered: number;
  /** Whether the browser's node takes compressed chunks. */
  deflate: boolean;
}

export interface Publication {
  /** It has the origin's signature if one came, unchecked. */
  fmd: Bytes;
  chunks: Bytes[];
  /** Whether the body travels with the FMD. */
  inline: boolean;
  /** The HandoverChunk messages to send, if any. */
  handovers: Bytes[];
}

/** Each rejects with the reason if it cannot. */
export interface Calls {
  publish(job: Job): Publication;
  hash(input: { data: Bytes; bits: number }): Binary;
  verify(input: { signer: Binary; message: Bytes; signature: Binary }): boolean;
}

export interface Call {
  name: string;
  input: unknown;
}

export interface Result {
  output?: unknown;
  error?: string;
}
