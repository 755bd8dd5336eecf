import type { Binary } from "../format/bytes.ts";
import { canonicalUrl, keyOf } from "../format/digest.ts";
import { fresh } from "../format/fmd.ts";
import { firstMatch, keyedUrl, routeOf } from "../format/site.ts";
import { checks, clock, database, membership, neighbours, purges, site, store } from "../reader/parts.ts";
import { trim } from "../shared/table.ts";
import type { Found } from "./download.ts";
import { maxPageBytes, maxPageKeys, PageRun } from "./page-run.ts";

/** How many pages' lists are kept, and how many pulled pages. */
const maxLists = 8;
const maxRuns = 4;
/** How long a pulled page is kept. */
const runMs = 60_000;
/** A key of which there is no copy is taken to be in the HTTP cache for this long after a page used it. */
const cachedMs = 10 * 60_000;
const maxExcept = 512;

/** The keys that a page used up to its load event, its own first. */
interface List {
  keys: Binary[];
  at: number;
}

/** The pages that this browser has loaded, and those that it has pulled from neighbours. */
export class Pages {
  #lists = new Map<Binary, List>();
  readonly #runs = new Map<Binary, PageRun>();
  /** What may still be pulled for links that are only pointed at, until the next page loads. */
  #hoverRoom = maxPageBytes;
  #hovered: PageRun | undefined;
  /** The key of the page that loaded last. */
  current: Binary | undefined;

  async load(): Promise<void> {
    this.#lists = (await database.get("settings", this.#setting)) ?? this.#lists;
  }

  listOf(page: Binary): Binary[] {
    return this.#lists.get(page)?.keys ?? [];
  }

  /** Remembers what a page used. Only keys of a bare URL are listed, with no cookie, header or body in them. */
  async loaded(url: string, used: string[]): Promise<Binary | undefined> {
    const routed = [url, ...used].filter((one) => routeOf(site, one)).slice(0, maxPageKeys);
    const keys = [...new Set(await Promise.all(routed.map((one) => this.keyOf(one))))];
    // The key of a page that a route bypasses is told to nobody, and nor is a member's.
    const page =
      this.#bypassed(url) || (FRONT && !(await membership.isStranger(url, true))) ? undefined : await this.keyOf(url);
    this.current = page ?? (await this.keyOf(self.origin));
    this.#hoverRoom = maxPageBytes;
    if (!page) return undefined;

    this.#runs.get(page)?.judge();
    this.#lists.delete(page);
    trim(this.#lists.set(page, { keys, at: clock.now() }), maxLists);
    void database.save(this.#setting, this.#lists);
    return page;
  }

  /** Starts to pull a page that the visitor may be about to open. One is pulled at a time. */
  async hover(url: string): Promise<void> {
    const run = await this.pull(url, this.#hoverRoom);
    if (!run || run === this.#hovered) return;
    this.#hovered = run;
    await run.done;
    this.#hoverRoom -= run.bytes;
  }

  /** Resolves to the run that is pulling a page, or has. There is none if no neighbour could add anything. */
  async pull(url: string, room = maxPageBytes): Promise<PageRun | undefined> {
    if (this.#bypassed(url) || (FRONT && membership.isMember)) return undefined;
    const page = await this.keyOf(url);
    if (this.#runs.has(page) || room <= 0 || neighbours.open.length === 0 || !purges.caughtUp)
      return this.#runs.get(page);
    const except = await this.#held();
    if (this.#runs.has(page) || this.#lists.get(page)?.keys.every((key) => except.has(key)))
      return this.#runs.get(page);

    const run = new PageRun(page, except, room);
    for (const [other, earlier] of this.#runs) {
      earlier.stop();
      if (earlier.cutShort) this.#runs.delete(other);
    }
    trim(this.#runs.set(page, run), maxRuns);
    setTimeout(() => this.#runs.get(page) === run && this.#runs.delete(page), runMs);
    return run;
  }

  /** Resolves to an object that a run has brought, or is bringing. */
  async take(key: Binary): Promise<Found | undefined> {
    for (const run of [...this.#runs.values()].reverse()) {
      const found = await run.take(key);
      if (found) return found;
    }
    return undefined;
  }

  get #setting(): string {
    return `pages/${site.name}`;
  }

  /** Resolves to the keys of recent pages that need not be sent again. */
  async #held(): Promise<Set<Binary>> {
    const now = clock.now();
    const lists = [...this.#lists.values()].reverse();
    const used = new Map(lists.flatMap(({ keys, at }) => keys.map((key) => [key, at] as const)).slice(0, maxExcept));
    const held = new Set<Binary>();
    const consider = async ([key, at]: [Binary, number]): Promise<void> => {
      const record = await store.get(key);
      if (record ? fresh(record.fmd, now) : now - at < cachedMs) held.add(key);
    };
    await Promise.all([...used].map(consider));
    return held;
  }

  #bypassed(url: string): boolean {
    const canonical = canonicalUrl(url);
    return !canonical || Boolean(firstMatch(site, canonical)?.bypass);
  }

  keyOf(url: string): Promise<Binary> {
    return keyOf(checks, site.name, { method: "GET", url: keyedUrl(routeOf(site, url), url) });
  }
}
