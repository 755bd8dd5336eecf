import type { Binary, Bytes } from "../format/bytes.ts";
import { answers, type Fmd, fresh, headKey, maxSkewMs, sameBody, signedBy, split } from "../format/fmd.ts";
import { noteOf, type StoredRecord } from "../format/record.ts";
import { keyedUrl, type Route, routeOf } from "../format/site.ts";
import { staleIfError, type Use, useOf } from "../http/freshness.ts";
import { formsOf, type Query, resourceKey } from "../http/query.ts";
import { checks, clock, purges, reports, site, store } from "../reader/parts.ts";

/** What this browser knows of a query. */
export interface Known {
  /** Its copy, unless that is void. It may be stale, or lack chunks. */
  fmd: Fmd | undefined;
  use: Use;
  /** Why the copy will not do, or that there is none. */
  miss: string;
  /** When the URL last changed, as far as this browser has seen, or 0. */
  changed: number;
}

/** Decides which copies are kept, and what each is good for. */
export class Copies {
  /** Reports whether somebody whom the route trusts stands behind an FMD. Keys may have been retired since it was checked. */
  vouched(route: Route, fmd: Fmd): boolean {
    return route.members || site.keys.includes(fmd.signer);
  }

  /** Reports whether an FMD is unsigned, or else signed by the site. Every FMD from outside passes here. */
  async genuine(fmd: Fmd): Promise<boolean> {
    return !fmd.signer || signedBy(checks, site.keys, fmd);
  }

  async lookUp(query: Query): Promise<Known> {
    const [whole, head, changed] = await Promise.all([
      store.get(query.key),
      store.get(headKey(query.key)),
      this.#changed(query.shared.url),
    ]);
    const record = head && formsOf(query) && head.fmd.made > (whole?.fmd.made ?? 0) ? head : whole;
    const none = (miss: string): Known => ({ fmd: undefined, use: "validate", miss, changed });
    if (!record || record.note || !this.#usable(query, record.fmd)) return none("not-found");
    const { fmd } = record;
    if (await purges.covers(fmd)) return none("purged");
    if (this.#askedAt(record) <= changed) return none("invalidated");
    const now = clock.now();
    const isFresh = fresh(fmd, now);
    const judged = (isFresh || this.vouched(query.route, fmd)) && !purges.doubts(fmd);
    return { fmd, use: judged ? useOf(query, fmd, now) : "validate", miss: isFresh ? "reload" : "expired", changed };
  }

  /** Returns why another peer's genuine FMD will not do for a query, or "". */
  async objection(query: Query, known: Known, fmd: Fmd): Promise<string> {
    const now = clock.now();
    const standsIn = query.stale && this.vouched(query.route, fmd) && staleIfError(query, fmd, now);
    if (!answers(fmd, query.key) || !(standsIn || fresh(fmd, now)) || !this.#usable(query, fmd)) return "untrusted";
    if (await purges.covers(fmd)) return "purged";
    if (this.#askedAt({ fmd, askedUs: 0 }) <= known.changed) return "invalidated";
    if (!standsIn && useOf(query, fmd, now) !== "serve") return "reload";
    // A browser that has seen a newer body does not go back to an older one.
    const own = known.fmd;
    return own && this.vouched(query.route, own) && own.made > fmd.made && !sameBody(own, fmd) ? "expired" : "";
  }

  /**
   * Keeps a checked FMD. `asked` is when this browser
   * asked the origin for it, if it did. Resolves to false if the body is too long to keep.
   */
  async keep(fmd: Fmd, serves: number, asked = 0): Promise<boolean> {
    if (fmd.length > store.maxLength) return false;
    const old = await store.get(fmd.key);
    // A copy that is read again gets no new serves.
    const same = old?.fmd.made === fmd.made && sameBody(old.fmd, fmd);
    store.put({ fmd, serves: same ? old.serves : serves, askedUs: asked * 1000 || (same ? old.askedUs : 0) });
    store.used(fmd.key);
    return true;
  }

  /** Keeps this browser's own bytes, if they are an FMD's body. Each chunk goes under its true digest, whatever the FMD says. */
  async keepBody(fmd: Fmd, body: Bytes): Promise<boolean> {
    if (body.length > store.maxLength || (await checks.hash(body)) !== fmd.digest) return false;
    for (const data of split(body)) store.putChunk(await checks.hash(data), data);
    return true;
  }

  /** Notes that what a URL gives has changed. From then on this browser takes no earlier response for it. */
  async invalidate(url: string): Promise<void> {
    const route = routeOf(site, url);
    if (!route) return;
    const at = clock.now();
    const key = await resourceKey(checks, keyedUrl(route, url));
    this.noteChange(key, at);
    if (IN_PAGE) reports.share({ type: "changed", key, at });
    await store.save(); // The page may be about to go.
  }

  noteChange(resource: Binary, at: number): void {
    store.put(noteOf(resource, at));
  }

  async #changed(url: string): Promise<number> {
    const at = ((await store.get(await resourceKey(checks, url)))?.askedUs ?? 0) / 1000;
    // A note from the future is of a clock that was wrong.
    return at > clock.now() + maxSkewMs ? 0 : at;
  }

  /** If nobody vouches for an FMD, its body must go on to match the query's pin. */
  #usable(query: Query, fmd: Fmd): boolean {
    return this.vouched(query.route, fmd) || (fmd.status === 200 && query.pin !== undefined);
  }

  /** When a copy was the origin's latest word. Another peer asked some time before the answer was made. */
  #askedAt({ fmd, askedUs }: Pick<StoredRecord, "fmd" | "askedUs">): number {
    return askedUs / 1000 || fmd.made - site.leaseWaitMs;
  }
}
