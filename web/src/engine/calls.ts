/** What the reader and the engine ask of each other. A call is a message with a port for its result. */

import type { Binary, Bytes } from "../format/bytes.ts";
import type { Pairs } from "../format/digest.ts";
import type { Fmd } from "../format/fmd.ts";
import type { Site } from "../format/site.ts";
import type { Message, Outgoing } from "../format/wire.ts";
import type { Query } from "../http/query.ts";

/** A response that this browser has fetched. Times are in Unix milliseconds. */
export interface Fetched {
  status: number;
  headers: Pairs;
  /** When the origin was asked, or 0 if that is not known. */
  asked: number;
}

/** A key that the swarm lacks. Without `fetched`, only a witness can get it. */
export interface Miss extends Pick<Query, "asked" | "route" | "key" | "shared" | "pin"> {
  fetched: Fetched | undefined;
  /** Set if this browser will fetch it, unless a witness does so in its place. */
  instead: boolean | undefined;
  site: Pick<Site, "name" | "keys">;
  now: number;
  /** Whether this browser may upload, and whether its node takes compressed chunks. */
  uploads: boolean;
  deflate: boolean;
}

/** What the engine does for the reader. */
export interface Calls {
  /** Returns when the copy is kept, or has to wait for the module to load, or will not be kept. With `instead`, it returns whether the witness has published. */
  publish(miss: Miss): boolean | undefined;
  /** Warns of a mistake in the site file, of which the reader knows only a little. */
  explain(roughly: string): void;
  hash(input: { data: Bytes; bits: number }): Binary;
  verify(input: [signer: Binary, message: Bytes, signature: Binary]): boolean;
}

/** What the reader does for the engine, while that publishes one miss. */
export interface Services {
  /** Resolves to the node's first reply that is no mere sign of life. */
  ask(request: Outgoing): Promise<Message>;
  /** Resolves to undefined if the body breaks off, or is too long. */
  body(): Promise<Bytes | undefined>;
  /** Checks an FMD, and resolves to whether it holds. If it is of the fetched body, that is kept. */
  keep(input: { fmd: Fmd; witnessed: boolean }): Promise<boolean>;
  /** Sends the node a message that counts as an upload. */
  upload(message: Bytes): Promise<unknown>;
  /** Resolves if others wait for the lease. */
  awaited(): Promise<void>;
  /** Ends the lease: its waiters get the listing or look again, or with `pass` they go to the origin. */
  end(ending: { pass?: boolean; failing?: boolean; listing?: { fmd: Fmd; body: Bytes | undefined } }): Promise<void>;
}

export interface Call {
  name: string;
  input: unknown;
}

export interface Result {
  output?: unknown;
  error?: string;
}
