import type { Binary } from "../format/bytes.ts";
import { unshareable } from "../http/freshness.ts";
import { isBodiless } from "../http/label.ts";
import { keyField, type Query, selects } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import type { Lease } from "../swarm/lease.ts";
import { type Answer, type FallBack, pass } from "./answer.ts";
import { decodedHeaders, eagerBytes, fails, fetchShared, tap } from "./origin.ts";
import { clock, store } from "./parts.ts";
import { publish } from "./publish.ts";

/**
 * How long a key whose response could not be shared is passed by. After a server error that is brief:
 * a site that stumbles in a flash crowd needs its cache back as soon as it gives one good answer.
 */
const passByMs = 60_000;
const passByErrorMs = 1000;
/** How long after a witness was asked for a key it is not asked again without the lease. */
const againMs = 10_000;

/** A request that the swarm has not answered. */
export interface Miss {
  query: Query;
  reason: string;
  lease: Lease | undefined;
  fallBack: FallBack;
}

/** Takes misses to the origin. Publishing goes on behind the response. */
export class Misses {
  readonly #passedBy = new Table<string>();
  readonly #witnessAsked = new Table<true>();
  readonly #begun = new Table<true>();

  /** Returns why a key's response could not be shared lately. */
  reasonToPass(key: Binary): string | undefined {
    return this.#passedBy.get(key);
  }

  /**
   * Reports whether a query is for a range of a large file that this browser has just begun to fetch whole, as
   * pdf.js does. Nobody has its slices then, and this may be its only reader.
   */
  isCold({ key, headers }: Query): boolean {
    return headers.has("range") && Boolean(this.#begun.get(key));
  }

  passBy(key: Binary, reason: string): void {
    this.#passedBy.set(key, reason, reason === "origin-error" ? passByErrorMs : passByMs);
  }

  /** The answer's `done` resolves when its copy is kept, or will not be. */
  async fetch({ query, reason, lease, fallBack }: Miss): Promise<Answer> {
    const conditional = query.headers.has("if-none-match") || query.headers.has("if-modified-since");
    if (reason === "no-peers") return pass(reason);
    // A link may work only once, so a navigation is sent as it is. It is offered if it then proves shareable.
    if (query.asked.navigation) return { ...pass(reason), toOffer: query };
    if (!query.whole || query.asked.opaque || conditional) return this.#askWitness(query, lease, reason);

    const asked = clock.now();
    const abort = new AbortController();
    const arriving = this.#send(query, abort.signal).catch(nothing);
    const failing = await fails(arriving);
    // The peers who wait are told at once, as this browser may have no stale copy where they do.
    if (failing && query.route.staleIfError) lease?.end({ pass: true, failing });
    const stale = failing && (await fallBack());
    if (stale) {
      abort.abort();
      this.passBy(query.key, "origin-error");
      lease?.end({ pass: true });
      return stale;
    }
    const response = await arriving;
    if (!response) {
      lease?.end({});
      // The caller's own request gives it the browser's own error.
      return pass("origin-unreachable");
    }

    const { status } = response;
    const headers = decodedHeaders(response);
    const objection = unshareable(query, status, headers, clock.now());
    // The old copy must not answer once this response has. A server error says nothing against it.
    if (objection !== "origin-error") store.delete(query.key);
    if (objection) {
      this.passBy(query.key, objection);
      lease?.end({ pass: true });
    }
    // What is personal, or suits only a stranger, may not be what the caller asked for.
    if (status === 0 || (query.reduced && (objection || !selects(query, headers)))) {
      abort.abort();
      return objection ? pass(objection) : this.#askWitness(query, lease, "vary");
    }

    if (Number(response.headers.get("content-length")) > eagerBytes) this.#begun.set(query.key, true, againMs);
    const { stream, whole } = tap(response.body, objection ? 0 : store.maxLength);
    const done = objection ? undefined : publish(query, lease, { status, headers: [...headers], asked }, whole);
    const copy = new Response(isBodiless(status) ? null : stream, response);
    return { ...pass(objection || reason), response: copy, done };
  }

  /** Has a witness fetch what this browser cannot: the whole of a range's body, or what a page may not read. */
  #askWitness(query: Query, lease: Lease | undefined, reason: string): Answer {
    if (query.asked.method !== "HEAD" && (lease || !this.#witnessAsked.get(query.key))) {
      this.#witnessAsked.set(query.key, true, againMs);
      void publish(query, lease);
    }
    return pass(reason);
  }

  #send(query: Query, signal: AbortSignal): Promise<Response> {
    const { asked, key } = query;
    // To another origin the key would need a preflight.
    const extra = asked.crossOriginFrom ? {} : { "crowdcache-key": keyField(key) };
    // No purge reaches the browser's own cache, so that must ask the origin.
    return fetchShared(query, extra, { cache: "no-cache", integrity: asked.integrity, signal });
  }
}
