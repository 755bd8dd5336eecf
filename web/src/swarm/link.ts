/** Requests in both directions over one connection, as in Go's package link. */

import { type Bytes, Cursor, concat, toBytes, varint } from "../format/bytes.ts";
import { decode, encode, type Message, type Outgoing, type Type } from "../format/wire.ts";
import { deferred, messageOf, nothing, Queue, Semaphore, sleep } from "../shared/async.ts";

const opRequest = 1;
const opReply = 2;
const opCancel = 3;
/** The most open requests in each direction. */
const maxOpen = 128;
/** The most that the replies to one request may come to. */
const maxReplyBytes = 10e6;
/** While other requests are being answered, one may be silent for this many times its limit. */
const maxExtensions = 4;

/**
 * A data channel notices the loss of its last packets only by a timeout of some 400 ms, unless three more
 * follow them. So an asker that hears nothing for a moment draws out some refusals, this many at most.
 */
const maxProbes = 12;
const probeMs = 8;

/** Carries packets in order. */
export interface Conn {
  /** Resolves when there is room for another. */
  send(packet: Bytes): Promise<void>;
  close(): void;
  /** Set for a data channel. */
  lossy?: boolean;
  onpacket: (packet: Bytes) => void;
  onclose: () => void;
}

/** Why a request failed, other than by a refusal, whose message is its code. */
export const failure = { silent: "timeout", closed: "closed", corrupt: "corrupt" };

/** Resolves to the next reply, which must be of one of the types. `ms` replaces the request's limit on silence. */
export type Next = <T extends Type>(types: T[], ms?: number) => Promise<Message<T>>;
export type Reply = (message: Outgoing) => Promise<void>;
/** Answers one request. What it throws is sent as a refusal. */
export type Handler = (message: Message, reply: Reply) => Promise<void>;

export class Link {
  readonly #conn: Conn;
  readonly #handle: Handler;
  readonly #closed = deferred();
  readonly #slots = new Semaphore(maxOpen);
  /** For each open request, what takes its replies, and then null if the link closes. */
  readonly #asking = new Map<number, (data: Bytes | null) => void>();
  readonly #serving = new Set<number>();
  #last = 0;
  #received = 0;
  #probing = false;
  open = true;

  constructor(conn: Conn, handle: Handler) {
    this.#conn = conn;
    this.#handle = handle;
    conn.onclose = () => this.close();
    conn.onpacket = (packet) => {
      try {
        this.#dispatch(new Cursor(packet));
      } catch {
        this.close();
      }
    };
  }

  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  close(): void {
    if (!this.open) return;
    this.open = false;
    this.#conn.close();
    for (const deliver of this.#asking.values()) deliver(null);
    this.#closed.resolve();
  }

  /** Sends a request, and has `read` take its replies. It fails after `silenceMs` without one. */
  ask<T>(request: Outgoing | Bytes, silenceMs: number, read: (next: Next) => Promise<T>): Promise<T> {
    return this.#slots.run(async () => {
      if (!this.open) throw new Error(failure.closed);
      const id = ++this.#last;
      const replies = new Queue<Bytes | null>();
      let room = maxReplyBytes;
      this.#asking.set(id, (data) => {
        room -= data?.length ?? 0;
        if (room < 0) this.close();
        replies.push(data);
      });
      void this.#send(opRequest, id, request instanceof Uint8Array ? request : encode(request));
      void this.#probe();
      let refused = false;
      try {
        return await read(async (types, ms = silenceMs) => {
          const reply = await this.#take(replies, ms);
          refused = reply.type === "refusal";
          if (reply.type === "refusal") throw new Error(reply.code);
          if (!(types as Type[]).includes(reply.type)) throw new Error(failure.corrupt);
          return reply as never;
        });
      } catch (error) {
        if (!refused) void this.#send(opCancel, id, new Uint8Array());
        throw error;
      } finally {
        this.#asking.delete(id);
      }
    });
  }

  /** Sends a request that has one reply. */
  call<T extends Type>(request: Outgoing | Bytes, type: T, silenceMs: number): Promise<Message<T>> {
    return this.ask(request, silenceMs, (next) => next([type]));
  }

  async #take(replies: Queue<Bytes | null>, ms: number): Promise<Message> {
    for (let extensions = 0, before = -1; extensions < maxExtensions && before < this.#received; extensions++) {
      before = this.#received;
      const data = await replies.take(ms);
      if (data === null) throw new Error(failure.closed);
      if (data) return decoded(data) ?? Promise.reject(new Error(failure.corrupt));
    }
    throw new Error(failure.silent);
  }

  async #probe(): Promise<void> {
    if (this.#probing || !this.#conn.lossy) return;
    this.#probing = true;
    for (let silent = 0; this.#asking.size > 0; silent++) {
      const before = this.#received;
      await sleep(probeMs * (1 + silent));
      if (before < this.#received) silent = -1;
      else if (silent < maxProbes) void this.#send(opRequest, ++this.#last, encode({ type: "ack" }));
    }
    this.#probing = false;
  }

  async #send(op: number, id: number, message: Bytes): Promise<void> {
    if (this.open) await this.#conn.send(concat([toBytes(varint(op) + varint(id)), message]));
  }

  #dispatch(packet: Cursor): void {
    const op = packet.varint();
    const id = packet.varint();
    const data = packet.take(packet.left);
    if (op === opReply && this.#asking.has(id)) {
      this.#received++;
      this.#asking.get(id)?.(data);
    }
    if (op === opCancel) this.#serving.delete(id);
    if (op === opRequest) void this.#serve(id, data);
  }

  async #serve(id: number, data: Bytes): Promise<void> {
    const reply: Reply = async (message) => {
      if (!this.open || !this.#serving.has(id)) throw new Error(failure.closed);
      await this.#send(opReply, id, encode(message));
    };
    // An honest asker keeps to half of this.
    if (this.#serving.has(id) || this.#serving.size >= 2 * maxOpen) return this.close();
    this.#serving.add(id);
    const request = decoded(data);
    const handled = request ? this.#handle(request, reply) : Promise.reject("unsupported");
    await handled.catch((error: unknown) => reply({ type: "refusal", code: messageOf(error) })).catch(nothing);
    this.#serving.delete(id);
  }
}

function decoded(data: Bytes): Message | undefined {
  try {
    return decode(data);
  } catch {
    return undefined;
  }
}
