import type { Binary } from "../format/bytes.ts";
import type { Fmd } from "../format/fmd.ts";
import { browserAt, type Message } from "../format/wire.ts";
import { checks, copies, neighbours, site } from "../reader/parts.ts";
import { deferred, nothing, sleep, within } from "../shared/async.ts";
import { firstChunks, inflates } from "./chunks.ts";
import type { Found } from "./download.ts";
import { failure, type Link, type Next } from "./link.ts";
import { forged } from "./search.ts";

/** The most that a page's run brings, and the longest body in one. */
export const maxPageBytes = 8e6;
export const maxObjectBytes = 2e6;
export const maxPageKeys = 256;
/** A key to leave out is named by this many of its first bytes. */
export const exceptLength = 8;
/** A neighbour that sent this much more than the page went on to use is avoided. */
const maxWaste = 1e6;
const maxSenders = 4;
/** A sender that has finished its part waits this long for the others, before it helps them. */
const helpMs = 100;

/** An object that has arrived. It is still being checked. */
interface Arrival {
  from: Binary;
  length: number;
  used: boolean;
  found: Promise<Found | undefined>;
}

/**
 * Pulls a page and what it uses from other browsers. Each sends a part, and then helps with what the
 * others have left. What comes is only held in memory until a request wants it, as nobody signs the list.
 */
export class PageRun {
  readonly #page: Binary;
  readonly #except: Set<Binary>;
  readonly #arrivals = new Map<Binary, Arrival>();
  readonly #lists = new Map<Binary, Binary[]>();
  /** The keys that a helper has been asked for. */
  readonly #claimed = new Set<Binary>();
  readonly #sending = new Set<Binary>();
  readonly #ended = deferred();
  #progress = deferred();
  #room: number;
  over = false;
  /** Set once all has arrived. */
  complete = false;
  /** How many more times the node is asked for senders, if something is lacking. */
  retries = 0;
  /** Resolves when it is over. */
  readonly done: Promise<void>;

  constructor(page: Binary, except: Set<Binary>, room: number, senders: Binary[], ms: number) {
    this.#page = page;
    this.#except = except;
    this.#room = room;
    void this.#pull(senders).then(() => this.stop());
    this.done = within(ms, this.#ended.promise).then(() => {
      if (!this.over) for (const id of this.#sending) neighbours.avoid(id);
      this.stop();
    });
  }

  get bytes(): number {
    return [...this.#arrivals.values()].reduce((sum, { length }) => sum + length, 0);
  }

  stop(): void {
    this.over = true;
    this.#progress.resolve();
    this.#ended.resolve();
  }

  /** Resolves to an object of the page. It waits for one that a sender has listed, or may yet. */
  async take(key: Binary): Promise<Found | undefined> {
    const mayCome = (): boolean => this.#lists.size === 0 || this.#listed.includes(key);
    while (!this.over && this.#lacks(key) && mayCome()) await this.#progress.promise;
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

  get #listed(): Binary[] {
    return [...this.#lists.values()].flat();
  }

  readonly #lacks = (key: Binary): boolean => !this.#except.has(key) && !this.#arrivals.has(key);

  /** If the senders fail or are slow, it adds others. */
  async #pull(named: Binary[]): Promise<void> {
    const senders = named.slice(0, maxSenders);
    const working = Promise.all(senders.map((id, part) => this.#work(id, part, senders.length)));
    await within(site.waitMs / 1.5, working);
    const others = !this.over && this.retries-- > 0 ? await neighbours.sendersOf(this.#page) : [];
    await Promise.all([working, others[0] && !this.over && this.#pull(others)]);
  }

  async #work(id: Binary, part: number, parts: number): Promise<void> {
    const link = await neighbours.reach(id, site.waitMs / 3);
    if (!link) return neighbours.complain(id);
    try {
      await this.#ask(id, link, [], part, parts);
      await sleep(helpMs);
      const list = this.#lists.get(id) ?? [];
      for (let left = list.filter(this.#lacks); left[0] && !this.over; ) {
        // Its first sender is at work on the earlier half of what is lacking.
        const unclaimed = left.filter((key) => !this.#claimed.has(key));
        const lacking = unclaimed[0] ? unclaimed : left;
        const wanted = lacking.slice(lacking.length / 2);
        const isSkipped = (key: Binary): boolean => !wanted.includes(key);
        for (const key of wanted) this.#claimed.add(key);
        await this.#ask(id, link, list.filter(isSkipped), 0, 1);
        left = left.filter(isSkipped).filter(this.#lacks);
      }
    } catch (error) {
      this.#lists.delete(id);
      neighbours.blame(id, error);
      if (!this.complete) neighbours.complain(id);
    }
  }

  async #ask(id: Binary, link: Link, skipped: Binary[], part: number, parts: number): Promise<void> {
    const keys = new Set([...this.#except, ...this.#arrivals.keys(), ...skipped]);
    const except = [...keys].map((key) => key.slice(0, exceptLength)).join("");
    const request = { type: "requestPage", page: this.#page, except, part, parts, deflate: inflates } as const;
    this.#sending.add(id);
    await link.ask(request, site.waitMs / 4, (next) => this.#read(id, next)).finally(() => this.#sending.delete(id));
  }

  async #read(id: Binary, next: Next): Promise<void> {
    const { keys } = await next(["page"], site.waitMs / 10);
    if (keys.length > maxPageKeys) throw new Error(failure.corrupt);
    this.#lists.set(id, keys);
    const due = new Set(keys.filter((key) => !this.#except.has(key)));
    for (;;) {
      this.#progress.resolve();
      this.#progress = deferred();
      this.complete ||= !this.#listed.some(this.#lacks);
      if (this.complete) this.stop();
      const reply = await next(["replyFmd", "ack"]);
      if (reply.type === "ack") return;
      const { fmd } = reply.listing;
      if (!fmd?.signer || !due.delete(fmd.key) || fmd.length > maxObjectBytes) throw new Error(failure.corrupt);
      this.#room -= fmd.length;
      if (this.#room < 0) this.stop();
      if (this.over) throw new Error("cancelled");
      await this.#receive(id, fmd, reply, next);
    }
  }

  async #receive(from: Binary, fmd: Fmd, reply: Message<"replyFmd">, next: Next): Promise<void> {
    const genuine = copies.genuine(fmd);
    genuine.catch(nothing); // The chunks may fail first.
    const chunks = await firstChunks(checks, reply, next);
    if (this.#arrivals.has(fmd.key)) return;
    const check = async (): Promise<Found | undefined> => {
      const first = (await Promise.all(chunks)).map((data) => ({ data, source: "peer" as const }));
      if (!(await genuine)) throw new Error(forged(site.keys, fmd));
      return { fmd, first, holders: [browserAt(from)] };
    };
    const found = check().catch((error: unknown) => {
      this.#arrivals.delete(fmd.key);
      return void neighbours.blame(from, error);
    });
    this.#arrivals.set(fmd.key, { from, length: fmd.length, used: false, found });
  }
}
