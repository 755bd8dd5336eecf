import { type Binary, fromBase64 } from "../format/bytes.ts";
import { type Fmd, maxSkewMs } from "../format/fmd.ts";
import { type Message, type Outgoing, type Purge, purgeContent } from "../format/wire.ts";
import { tagTargets } from "../http/query.ts";
import { checks, clock, database, site } from "../reader/parts.ts";
import { trim } from "../shared/table.ts";

const capacity = 1024;
/** The most that is asked for: on a first visit, which pays for each, and later. */
const mostAtFirst = 32;
const mostLater = 256;
/** A purge may take a while to reach the node that was asked, and clocks differ. */
const overlapMs = 5 * 60_000;
/** For this long after a node was last heard, copies answer without waiting for one. */
const latelyMs = 30_000;
/** For this long, browsers go on serving each other. */
const aloneMs = 10 * 60_000;

interface Book {
  /** The latest purge of each target, in the order of hearing. */
  entries: Map<Binary, number>;
  /** Purges up to this time may be missing, so only a node can clear what was made before. */
  floor: number;
  /** When a node was last asked, or 0. */
  until: number;
  /** When a node was last heard, by the site's clock and by the browser's. */
  heard: number;
  heardWall: number;
}

/** What this browser knows of the site's purges. */
export class Purges {
  #book: Book = { entries: new Map(), floor: 0, until: 0, heard: 0, heardWall: 0 };
  /** FMDs from before the floor that a node has listed since. */
  #cleared = new WeakSet<Fmd>();
  #hasCaughtUp = false;

  /** Whether a node has told of the purges that were missed, and not been lost for long. If not, no other browser is believed or served. */
  get caughtUp(): boolean {
    return this.#hasCaughtUp && Date.now() - this.#book.heardWall < aloneMs;
  }

  /** Resolves to the site's time, if a node was heard lately. */
  async load(): Promise<number | undefined> {
    this.#book = (await database.get<Book>("settings", this.#setting)) ?? this.#book;
    const sinceMs = Date.now() - this.#book.heardWall;
    return sinceMs >= 0 && sinceMs < latelyMs ? this.#book.heard + sinceMs : undefined;
  }

  request(): Outgoing {
    const { until } = this.#book;
    return { type: "requestPurges", since: until && until - overlapMs, most: until ? mostLater : mostAtFirst };
  }

  /** Takes the reply to a request, or what a node passes on unasked. It throws at a forgery. */
  async hear({ purges, more }: Message<"purges">, isReply: boolean): Promise<void> {
    const book = this.#book;
    const news = purges.filter(({ target, at }) => at > (book.entries.get(target) ?? book.floor));
    const genuine = await Promise.all(news.map((purge) => this.#genuine(purge)));
    for (const { target, at } of news.filter((_, i) => genuine[i]).reverse()) {
      const latest = Math.max(at, book.entries.get(target) ?? 0);
      book.entries.delete(target);
      book.entries.set(target, latest);
    }
    const dropped = [...book.entries.values()].slice(0, -capacity);
    trim(book.entries, capacity);
    const floor = Math.max(book.floor, ...dropped, (more && genuine.at(-1) && news.at(-1)?.at) || 0);
    if (floor > book.floor) this.#cleared = new WeakSet();
    book.floor = floor;
    if (genuine.includes(false)) throw new Error("invalid");
    if (isReply) {
      book.until = clock.now();
      this.#hasCaughtUp = true;
    }
    this.heard();
  }

  /** Notes that a node is there, which would have passed on any purge. */
  heard(): void {
    if (!this.#hasCaughtUp) return;
    this.#book.heard = clock.now();
    this.#book.heardWall = Date.now();
    void database.save(this.#setting, this.#book);
  }

  /** Notes that a node has listed an FMD, as it would not after a purge. */
  clear(fmd: Fmd): void {
    this.#cleared.add(fmd);
  }

  /** Reports whether a purge that this browser has not heard of may cover an FMD. */
  doubts(fmd: Fmd): boolean {
    return fmd.made <= this.#book.floor && !this.#cleared.has(fmd);
  }

  async covers(fmd: Fmd): Promise<boolean> {
    const valuesOf = (name: string): string[] => fmd.headers.flatMap(([own, value]) => (own === name ? value : []));
    const url = fromBase64(valuesOf("crowdcache-url")[0] ?? "");
    return this.#names(url.length === 32 ? url : fmd.key, valuesOf("surrogate-key").join(), fmd.made);
  }

  /** Reports whether a response of some time may have been purged since, by its URL's target or its tags. */
  async mayCover(target: Binary, tags: string, made: number): Promise<boolean> {
    return made <= this.#book.floor || this.#names(target, tags, made);
  }

  /** Reports whether anything at all has been purged since a time. */
  anySince(time: number): boolean {
    return Math.max(this.#book.floor, ...this.#book.entries.values()) >= time;
  }

  get #setting(): string {
    return `purges/${site.name}`;
  }

  async #names(target: Binary, tags: string, made: number): Promise<boolean> {
    if (!this.anySince(made)) return false;
    const targets = [target, ...(await tagTargets(checks, tags))];
    return targets.some((one) => (this.#book.entries.get(one) ?? 0) >= made);
  }

  async #genuine(purge: Purge): Promise<boolean> {
    if (!site.keys.includes(purge.signer) || purge.at > clock.now() + maxSkewMs) return false;
    return checks.verify(purge.signer, purgeContent(site.name, purge), purge.signature);
  }
}
