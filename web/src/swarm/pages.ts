import type { Binary } from "../format/bytes.ts";
import { canonicalUrl, keyOf } from "../format/digest.ts";
import { fresh } from "../format/fmd.ts";
import { firstMatch, keyedUrl, routeOf } from "../format/site.ts";
import {
  checks,
  clock,
  database,
  firstPage,
  membership,
  neighbours,
  purges,
  site,
  store,
  tabs,
} from "../reader/parts.ts";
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
/** How many times the node is asked for senders of a page that is being opened. */
const maxRetries = 2;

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
  /** The same, once it is ready to be sent to others. */
  held: Binary | undefined;

  async load(): Promise<void> {
    this.#lists = (await database.get("settings", this.#setting)) ?? this.#lists;
  }

  listOf(page: Binary): Binary[] {
    return this.#lists.get(page)?.keys ?? [];
  }

  uses(key: Binary): boolean {
    return [...this.#lists.values()].some(({ keys }) => keys.includes(key));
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
    const run = await this.#pull(url, this.#hoverRoom);
    if (!run || run === this.#hovered) return;
    this.#hovered = run;
    await run.done;
    this.#hoverRoom -= run.bytes;
  }

  /** Pulls a page that is being opened: from neighbours or the given senders, and then from any that the node names. */
  async open(url: string, senders?: Binary[], ms?: number): Promise<PageRun | undefined> {
    return this.#pull(url, maxPageBytes, maxRetries, senders, ms);
  }

  /** Resolves to the run that is pulling a page, or has. There is none if no other browser could add anything. */
  async #pull(
    url: string,
    room: number,
    retries = 0,
    senders = neighbours.open.map(({ id }) => id),
    ms = FRONT && firstPage.inSurge ? site.waitMs : site.waitMs / 2,
  ): Promise<PageRun | undefined> {
    if (this.#bypassed(url) || (FRONT && membership.isMember) || !tabs.host || !purges.caughtUp) return undefined;
    const [page, except] = await Promise.all([this.keyOf(url), this.#held()]);
    const earlier = this.#runs.get(page);
    if (earlier) earlier.retries ||= retries;
    const isUseful = earlier && (earlier.complete || !earlier.over);
    if (isUseful || room <= 0 || this.#lists.get(page)?.keys.every((key) => except.has(key))) return earlier;

    const run = new PageRun(page, except, room, senders, ms);
    run.retries = retries;
    for (const [key, other] of this.#runs) {
      other.stop();
      if (!other.complete) this.#runs.delete(key);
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
