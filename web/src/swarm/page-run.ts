import type { Binary } from "../format/bytes.ts";
import type { Fmd } from "../format/fmd.ts";
import type { Message } from "../format/wire.ts";
import { checks, copies, neighbours, site } from "../reader/parts.ts";
import { deferred, nothing, within } from "../shared/async.ts";
import { firstChunks, inflates } from "./chunks.ts";
import type { Found } from "./download.ts";
import { failure, type Next } from "./link.ts";
import { type Neighbour, wantedNeighbours } from "./neighbours.ts";
import { forged } from "./search.ts";

/** The most that a page's run brings, and the longest body in one. */
export const maxPageBytes = 8e6;
export const maxObjectBytes = 2e6;
export const maxPageKeys = 256;
/** A key to leave out is named by this many of its first bytes. */
export const exceptLength = 8;
/** A neighbour that sent this much more than the page went on to use is avoided. */
const maxWaste = 1e6;

/** An object that has arrived. It is still being checked. */
interface Arrival {
  from: Binary;
  length: number;
  used: boolean;
  found: Promise<Found | undefined>;
}

/**
 * Pulls a page and what it uses from neighbours, each sending a part. What comes is only held
 * in memory until a request wants it, as nobody signs the list.
 */
export class PageRun {
  readonly #page: Binary;
  readonly #except: Set<Binary>;
  readonly #arrivals = new Map<Binary, Arrival>();
  readonly #lists = new Map<Neighbour, Binary[]>();
  readonly #sending = new Set<Binary>();
  #progress = deferred();
  #over = false;
  #room: number;
  /** Set if it was stopped before all had arrived. */
  cutShort = true;
  /** Resolves when all has arrived, or the time is up. */
  readonly done: Promise<void>;

  constructor(page: Binary, except: Set<Binary>, room: number) {
    this.#page = page;
    this.#except = except;
    this.#room = room;
    this.done = within(site.waitMs / 2, this.#pull()).then(() => {
      if (!this.#over) for (const id of this.#sending) neighbours.avoid(id);
      this.stop();
    });
  }

  get bytes(): number {
    return [...this.#arrivals.values()].reduce((sum, { length }) => sum + length, 0);
  }

  stop(): void {
    this.#over = true;
    this.#progress.resolve();
  }

  /** Resolves to an object of the page. It waits for one that a neighbour has listed, or may yet. */
  async take(key: Binary): Promise<Found | undefined> {
    const mayCome = (): boolean =>
      this.#lists.size === 0 || [...this.#lists.values()].some((keys) => keys.includes(key));
    while (!this.#over && !this.#arrivals.has(key) && !this.#except.has(key) && mayCome()) await this.#progress.promise;
    const arrival = this.#arrivals.get(key);
    if (arrival) arrival.used = true;
    return arrival?.found;
  }

  /** Called when the page has loaded, to judge the neighbours' lists by what it used. */
  judge(): void {
    const waste = new Map<Binary, number>();
    for (const { from, length, used } of this.#arrivals.values()) {
      waste.set(from, (waste.get(from) ?? 0) + (used ? -length : length));
    }
    for (const [id, bytes] of waste) if (bytes > maxWaste) neighbours.avoid(id);
  }

  async #pull(): Promise<void> {
    const asked = neighbours.open.slice(0, wantedNeighbours);
    await Promise.all(asked.map((neighbour, part) => this.#ask(neighbour, part, asked.length)));
    // One may have refused or failed, or not have had all of its part.
    for (const [neighbour, keys] of this.#lists) {
      const lacking = keys.some((key) => !this.#except.has(key) && !this.#arrivals.has(key));
      if (lacking && asked.length > 1 && !this.#over) await this.#ask(neighbour, 0, 1);
    }
    this.cutShort = this.#over;
  }

  async #ask(neighbour: Neighbour, part: number, parts: number): Promise<void> {
    const { id, link } = neighbour;
    const except = [...this.#except, ...this.#arrivals.keys()].map((key) => key.slice(0, exceptLength)).join("");
    const request = { type: "requestPage", page: this.#page, except, part, parts, deflate: inflates } as const;
    this.#sending.add(id);
    try {
      await link.ask(request, site.waitMs / 4, (next) => this.#read(neighbour, next));
    } catch (error) {
      this.#lists.delete(neighbour);
      neighbours.blame(id, error);
    }
    this.#sending.delete(id);
  }

  async #read(neighbour: Neighbour, next: Next): Promise<void> {
    const { keys } = await next(["page"], site.waitMs / 10);
    if (keys.length > maxPageKeys) throw new Error(failure.corrupt);
    this.#lists.set(neighbour, keys);
    const due = new Set(keys.filter((key) => !this.#except.has(key)));
    for (;;) {
      this.#progress.resolve();
      this.#progress = deferred();
      const reply = await next(["replyFmd", "ack"]);
      if (reply.type === "ack") return;
      const { fmd } = reply.listing;
      if (!fmd?.signer || !due.delete(fmd.key) || fmd.length > maxObjectBytes) throw new Error(failure.corrupt);
      this.#room -= fmd.length;
      if (this.#over || this.#room < 0) throw new Error("cancelled");
      await this.#receive(neighbour.id, fmd, reply, next);
    }
  }

  async #receive(from: Binary, fmd: Fmd, reply: Message<"replyFmd">, next: Next): Promise<void> {
    const genuine = copies.genuine(fmd);
    genuine.catch(nothing); // The chunks may fail first.
    const chunks = await firstChunks(checks, reply, next);
    const check = async (): Promise<Found | undefined> => {
      const first = (await Promise.all(chunks)).map((data) => ({ data, source: "peer" as const }));
      if (!(await genuine)) throw new Error(forged(site.keys, fmd));
      return { fmd, first, holders: [{ id: from, addrs: [], browser: true }] };
    };
    const found = check().catch((error: unknown) => {
      this.#arrivals.delete(fmd.key);
      return void neighbours.blame(from, error);
    });
    this.#arrivals.set(fmd.key, { from, length: fmd.length, used: false, found });
  }
}
