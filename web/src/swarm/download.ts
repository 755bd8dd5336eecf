import type { Bytes } from "../format/bytes.ts";
import type { Fmd } from "../format/fmd.ts";
import { type Contact, maxRun, type Outgoing } from "../format/wire.ts";
import { checks, neighbours, node, search, site, store } from "../reader/parts.ts";
import { nothing } from "../shared/async.ts";
import type { Source } from "../shared/protocol.ts";
import { checked, inflates, type Piece } from "./chunks.ts";
import type { Next } from "./link.ts";
import { relay } from "./node.ts";

/** This many chunks are in hand before a caller is answered. Until then the origin can take over unnoticed. */
export const headChunks = 8;
/** The runs that are asked for ahead of the caller, which bounds a download's memory. */
const lookahead = 4;
/** A long body is spread over this many holders. */
const lanes = 3;

/** An FMD that has been checked, and what is known of where its chunks are. */
export interface Found {
  fmd: Fmd;
  holders: Contact[];
  /** Its first chunks, if they came with it. */
  first: Piece[];
}

/** Some chunks from `start` on. Those that nobody has given are undefined. */
interface Run {
  start: number;
  pieces: (Piece | undefined)[];
}

/** Gets a range of an object's chunks in order, each checked: from the store, else from holders. */
export class Download {
  readonly #found: Found;
  readonly #end: number;
  readonly #runs: Promise<Run>[] = [];
  readonly #failed = new Set<string>();
  #next: number;
  #started = 0;
  #relisted: Promise<unknown> | undefined;
  #closed = false;

  constructor(found: Found, start: number, end: number) {
    this.#found = found;
    this.#next = start;
    this.#end = end;
  }

  /** Resolves to the next chunks, to none at the end, and to undefined if they are not to be had. */
  async take(): Promise<Piece[] | undefined> {
    while (this.#runs.length < lookahead && this.#next < this.#end) {
      const count = Math.min(this.#started === 0 ? headChunks : maxRun, this.#end - this.#next);
      this.#runs.push(this.#fill(this.#next, count, this.#started++));
      this.#next += count;
    }
    const { pieces = [] } = (await this.#runs.shift()) ?? {};
    return pieces.includes(undefined) ? undefined : (pieces as Piece[]);
  }

  close(): void {
    this.#closed = true;
  }

  async #fill(start: number, count: number, number: number): Promise<Run> {
    const { fmd, first, holders } = this.#found;
    const inHand = async (id: string, i: number): Promise<Piece | undefined> => {
      const data = first[start + i] ? undefined : await store.chunk(id);
      return data ? { data, source: "local" } : first[start + i];
    };
    const run = { start, pieces: await Promise.all(fmd.ids.slice(start, start + count).map(inHand)) };

    await this.#fromHolders(run, number);
    if (this.#lacks(run)) {
      this.#relisted ??= search.holders({ key: fmd.key, unsigned: !fmd.signer }).then((more) => holders.push(...more));
      await this.#relisted;
      await this.#fromHolders(run, number);
    }
    if (this.#lacks(run)) {
      // The node finds a single chunk by its address.
      const locate = (i: number): Promise<void> =>
        node.ask(this.#request(run, i, 1), site.waitMs, (next) => this.#receive(run, i, 1, "node", next));
      await Promise.all(run.pieces.map((piece, i) => piece ?? locate(i).catch(nothing)));
    }
    return run;
  }

  #lacks(run: Run): boolean {
    return !this.#closed && run.pieces.includes(undefined);
  }

  async #fromHolders(run: Run, number: number): Promise<void> {
    const patienceMs = site.waitMs / 4;
    const dialUntil = performance.now() + patienceMs;
    const unreached = new Set<string>();
    while (this.#lacks(run)) {
      const ranked = neighbours.rank(this.#found.holders).filter(({ id }) => !this.#failed.has(id));
      const open = ranked.filter(({ id }) => neighbours.linkTo(id)).slice(0, lanes);
      const holder = open[number % open.length] ?? ranked.find(({ id }) => !unreached.has(id)) ?? ranked[0];
      if (!holder) return;

      const waitMs = unreached.has(holder.id) ? 0 : dialUntil - performance.now();
      const link = holder.browser ? await neighbours.reach(holder.id, waitMs) : undefined;
      // A node that holds it comes before a browser by way of the nodes.
      if (!link && holder.browser && !unreached.has(holder.id)) {
        unreached.add(holder.id);
        continue;
      }

      const from = run.pieces.indexOf(undefined);
      const count = run.pieces.lastIndexOf(undefined) + 1 - from;
      const request = this.#request(run, from, count);
      const read = (next: Next): Promise<void> =>
        this.#receive(run, from, count, link || !node.url ? "peer" : "node", next);
      try {
        if (link) await link.ask(request, patienceMs, read);
        else await node.ask(relay(holder, request), 2 * patienceMs, read);
      } catch (error) {
        this.#failed.add(holder.id);
        neighbours.blame(holder.id, error);
      }
    }
  }

  #request({ start }: Run, from: number, count: number): Outgoing {
    const { key, ids } = this.#found.fmd;
    const first = start + from;
    return { type: "requestChunk", key, first, ids: ids.slice(first, first + count), deflate: inflates };
  }

  async #receive(run: Run, from: number, count: number, source: Source, next: Next): Promise<void> {
    for (let i = from; i < from + count; i++) {
      if (this.#closed) throw new Error("cancelled");
      const data: Bytes = await checked(checks, this.#found.fmd, run.start + i, await next(["replyChunk"]));
      run.pieces[i] ??= { data, source };
    }
  }
}
