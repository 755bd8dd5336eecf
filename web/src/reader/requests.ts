import type { Known } from "../copies/copies.ts";
import type { Binary } from "../format/bytes.ts";
import { type Fmd, sameBody } from "../format/fmd.ts";
import { routeId } from "../format/site.ts";
import { maxRun } from "../format/wire.ts";
import { isOwn } from "../http/describe.ts";
import { freshInBrowser } from "../http/freshness.ts";
import { formsOf, match, type Query } from "../http/query.ts";
import { deferred, messageOf, nothing, within } from "../shared/async.ts";
import type { Asked } from "../shared/protocol.ts";
import { Table } from "../shared/table.ts";
import { type Found, headChunks } from "../swarm/download.ts";
import { type Lease, queue, type Turn } from "../swarm/lease.ts";
import { maxPageBytes } from "../swarm/page-run.ts";
import type { Wanted } from "../swarm/search.ts";
import { type Answer, pass } from "./answer.ts";
import { hit } from "./hit.ts";
import {
  checks,
  clock,
  copies,
  firstPage,
  httpCache,
  membership,
  misses,
  pages,
  purges,
  search,
  site,
  store,
  tabs,
} from "./parts.ts";
import { publish } from "./publish.ts";
import { informed } from "./reader.ts";
import { Wait } from "./wait.ts";

/** The most listings from the node that one request tries. */
const maxListings = 4;

/** What a request has when it turns to other peers. */
interface Attempt {
  query: Query;
  known: Known;
  wait: Wait;
  /** A response in the HTTP cache that may not answer, but whose body may still be right. */
  cached?: Response | undefined;
  /** The same of what came with the page, which has probably expired. */
  pulled?: Found | undefined;
}

/** The way of a request: this browser, neighbours, the node, the origin. */
export class Requests {
  /** For each key that is being got, a promise that its copy is kept or will not be. */
  readonly #flights = new Map<Binary, Promise<unknown>>();

  readonly #waited = new Table<number>();

  /** Notes how long the next request for a URL has waited already. */
  waited(url: string, ms: number): void {
    this.#waited.set(url, ms, site.waitMs);
  }

  async answer(asked: Asked): Promise<Answer> {
    const wait = new Wait(site, this.#waited.get(asked.url));
    this.#waited.delete(asked.url);
    if (!checks.canHash) return pass("no-engine");
    const query = await match(checks, site, asked);
    if (query === "reload") void this.invalidate(asked.url);
    if (typeof query === "string") return pass(query);
    const mayBeMember = query.route.bypassCookies.length > 0 && asked.sendsCookies;
    if (mayBeMember && !(FRONT && (await wait.for(membership.isStranger(asked.url, asked.embedded)))))
      return pass("cookie");
    if (!(await wait.for(informed()))) return pass("no-peers");

    // Of the callers who miss one key, one goes on and the rest wait for it.
    let known = await copies.lookUp(query);
    const flight = known.use === "validate" && !query.headers.has("range") && this.#flights.get(query.key);
    if (flight) {
      wait.extend();
      await wait.for(flight);
      known = await copies.lookUp(query);
    }
    const attempt: Attempt = { query, known, wait };
    const own = known.use === "validate" ? undefined : await this.#fromCopy(attempt);
    if (own && known.use === "refresh") void this.#refresh(attempt);
    if (own) return own;
    if (misses.isCold(query)) return pass("not-found");

    return this.#inFlight(query, async () => {
      if (FRONT) await wait.for(firstPage.begun);
      const pulled = await wait.for(pages.take(query.key));
      const fromPage = pulled && !purges.doubts(pulled.fmd) && (await this.#read(attempt, pulled, "peer"));
      if (fromPage && typeof fromPage === "object") return fromPage;

      const reason = misses.reasonToPass(query.key);
      if (reason) return (reason === "origin-error" && (await this.#fallBack(attempt))) || pass(reason);

      if (httpCache.probablyHas(query, known.changed)) return pass("browser-cache");
      const cached = await httpCache.get(query);
      if (cached && (await httpCache.answers(query, cached, known.changed)))
        return { ...pass("browser-cache"), response: cached };
      return this.#fromOthers({ ...attempt, cached, pulled });
    });
  }

  /** Notes that a URL has changed. A read that follows will find the note. */
  async invalidate(url: string): Promise<void> {
    if (checks.canHash && (await new Wait(site).for(informed()))) await copies.invalidate(url);
  }

  /** Answers a query for a slice, or else resolves to the reason why not. If nobody has it, a witness fetches it. */
  async slice(part: Query, wait: Wait): Promise<Answer | string> {
    const query = { ...part, whole: false, control: new Map() };
    const attempt = { query, known: await copies.lookUp(query), wait };
    let outcome =
      (attempt.known.use === "serve" && (await this.#fromCopy(attempt))) || (await this.#fromSwarm(attempt));
    if (!("source" in outcome)) {
      wait.extend();
      if (await wait.for(publish(query, undefined, undefined, undefined, true)))
        outcome = await this.#fromSwarm(attempt);
    }
    return "source" in outcome ? outcome : outcome.reason;
  }

  isInFlight(key: Binary): boolean {
    return this.#flights.has(key);
  }

  async #inFlight({ key, whole }: Query, get: () => Promise<Answer>): Promise<Answer> {
    if (!whole || this.#flights.has(key)) return get();
    const finished = deferred();
    this.#flights.set(key, finished.promise);
    const answer = get();
    const settled = answer
      .then(({ source, done }) => source === "origin" && done && within(site.leaseWaitMs, done))
      .catch(nothing);
    void settled.then(() => {
      this.#flights.delete(key);
      finished.resolve();
    });
    return answer;
  }

  async #fromCopy({ query, known: { fmd }, wait }: Attempt): Promise<Answer | undefined> {
    const answer = fmd && (await hit(query, { fmd, holders: [], first: [] }, "local", wait));
    return typeof answer === "object" ? answer : undefined;
  }

  /** Answers with a stale copy, if one may stand in for an origin that fails: this browser's, or else the swarm's last. */
  async #fallBack({ query: asked, known }: Attempt): Promise<Answer | undefined> {
    const query = { ...asked, stale: true, whole: false };
    const attempt = { query, known, wait: new Wait(site) };
    const { fmd } = known;
    const suits = fmd && !purges.doubts(fmd) && !(await copies.objection(query, { ...known, changed: 0 }, fmd));
    const own = suits && (await store.has(fmd)) && (await this.#fromCopy(attempt));
    if (own || !query.route.staleIfError) return own || undefined;
    const outcome = await this.#fromSwarm(attempt);
    return "source" in outcome && outcome.response ? outcome : undefined;
  }

  /** Replaces a stale copy in the background, unless that is under way. */
  async #refresh({ query: stale, known }: Attempt): Promise<void> {
    if (this.#flights.has(stale.key) || misses.reasonToPass(stale.key)) return;
    const asked = { ...stale.asked, method: stale.shared.method };
    const query = { ...stale, asked, headers: new Headers(), control: new Map(), whole: true };
    const answer = this.#inFlight(query, () => this.#fromOthers({ query, known, wait: new Wait(site) }));
    await answer.then(({ response }) => response?.body?.pipeTo(new WritableStream())).catch(nothing);
  }

  async #fromOthers(attempt: Attempt): Promise<Answer> {
    const { query, cached } = attempt;
    const outcome = await this.#fromSwarm(attempt);
    if ("source" in outcome) return outcome;
    const fallBack = (): Promise<Answer | undefined> => this.#fallBack(attempt);
    // If another peer has found the origin failing, it is left to that one.
    const stale = outcome.reason === "origin-error" && (await fallBack());
    const answer = stale || (await misses.fetch({ query, ...outcome, fallBack }));
    return { ...answer, fallBack, revalidate: cached && freshInBrowser(cached.headers, clock.now()) };
  }

  /** If the swarm has no answer, it resolves to the best reason why, and perhaps to the key's lease. */
  async #fromSwarm(attempt: Attempt): Promise<Answer | { reason: string; lease: Lease | undefined }> {
    const { query, known, wait, cached, pulled } = attempt;
    const { key, route, pin, stale = false } = query;
    let reason = known.miss;
    if (!checks.canVerify && !pin) return { reason: "no-engine", lease: undefined };
    // Chunks come with the FMD unless they are probably here already.
    const eager = query.whole && !known.fmd && !cached && !pulled;

    // A browser is no member, so a neighbour's unsigned FMD is good only with a pin.
    const unsigned = pin !== undefined && !route.members;
    const suits = async (fmd: Fmd): Promise<boolean> => !(await copies.objection(query, known, fmd));
    const near = await wait.for(search.amongNeighbours({ key, unsigned, stale }, eager ? headChunks : 0, suits));
    const fromNear = near && (await this.#read(attempt, near, "peer"));
    if (typeof fromNear === "object") return fromNear;

    const serves = route.members && !route.reshare ? route.serves : 0;
    // A request counts as demand only once.
    let want: Wanted = {
      key,
      unsigned: route.members || unsigned,
      serves,
      stale,
      forms: formsOf(query),
      route: await routeId(checks, route),
    };
    for (let tries = 0; tries < maxListings && wait.left > 0; tries++) {
      const located = await wait.for(search.atNode(want, eager ? maxRun : 0).catch(messageOf));
      if (typeof located !== "object") return { reason: failureOf(located, reason), lease: undefined };
      want = { ...want, route: 0 };
      const turn: Turn =
        located.found || !query.whole || query.asked.navigation ? located : await queue(want, located.arbiters, wait);
      // A node in front has the site's responses by one fetch in any case.
      const witnessFirst = turn.lease && located.instead && tabs.all[0] && !pin && !(FRONT && isOwn(query.asked.url));
      if (witnessFirst && (await wait.for(publish(query, turn.lease, undefined, undefined, true)))) continue;
      if (!turn.found) return { reason: turn.miss ?? reason, lease: turn.lease };

      const answer = await this.#read(attempt, turn.found, "node");
      if (typeof answer === "object") return answer;
      reason = answer;
      const { fmd, holders } = turn.found;
      const earlier = fmd.made > (want.triedMade ?? 0) ? [] : (want.tried ?? []);
      want = { ...want, triedMade: fmd.made, tried: [...earlier, ...holders.map(({ id }) => id)] };
    }
    return { reason: wait.left > 0 ? reason : "timeout", lease: undefined };
  }

  /** Answers from another peer's genuine FMD, or else resolves to the reason why not. */
  async #read(
    { query, known, wait, cached, pulled }: Attempt,
    found: Found,
    from: "peer" | "node",
  ): Promise<Answer | string> {
    const { fmd } = found;
    const objection = await copies.objection(query, known, fmd);
    if (objection) return objection;
    if (pulled && sameBody(pulled.fmd, fmd)) return hit(query, { ...pulled, fmd }, "peer", wait);
    const body = fmd.length <= maxPageBytes && (await cached?.arrayBuffer().catch(nothing));
    if (body) await copies.keepBody(fmd, new Uint8Array(body));
    return hit(query, found, from, wait);
  }
}

/** Names the failure of a request to the node. What is known of this browser's own copy says more. */
function failureOf(error: string | undefined, reason: string): string {
  if (error === "no-peers" || error === "closed") return "no-peers";
  if (error === "corrupt" || error === "untrusted") return "untrusted";
  return reason === "not-found" ? "timeout" : reason;
}
