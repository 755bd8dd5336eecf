import type { Binary } from "../format/bytes.ts";
import { unshareable } from "../http/freshness.ts";
import { isBodiless } from "../http/label.ts";
import { keyField, type Query, selects } from "../http/query.ts";
import { nothing, within } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import type { Lease } from "../swarm/lease.ts";
import { type Answer, pass } from "./answer.ts";
import { decodedHeaders, fetchShared, tap } from "./origin.ts";
import { clock, publisher, reports, site, store } from "./parts.ts";

/**
 * How long a key whose response could not be shared is passed by. After a server error that is brief:
 * a site that stumbles in a flash crowd needs its cache back as soon as it gives one good answer.
 */
const [passByMs, passByErrorMs] = [60_000, 1000];

/** A request that the swarm has not answered. */
export interface Miss {
  query: Query;
  reason: string;
  lease: Lease | undefined;
  /** Set if a stale copy may answer, should the origin fail. */
  hasStandIn: boolean;
  /** Sends a navigation as it is. */
  navigate: (() => Promise<Response>) | undefined;
}

/** Takes misses to the origin. Publishing goes on behind the response. */
export class Misses {
  readonly #passedBy = new Table<string>();

  /** Returns why a key's response could not be shared lately. */
  reasonToPass(key: Binary): string | undefined {
    return this.#passedBy.get(key);
  }

  passBy(key: Binary, reason: string): void {
    this.#passedBy.set(key, reason, reason === "origin-error" ? passByErrorMs : passByMs);
  }

  /** Resolves to undefined if the stale copy is to answer. The answer's `done` resolves when its copy is kept, or will not be. */
  async fetch(miss: Miss): Promise<Answer | undefined> {
    const { query, lease, hasStandIn, navigate } = miss;
    const conditional = query.headers.has("if-none-match") || query.headers.has("if-modified-since");
    if (miss.reason === "no-peers" && !hasStandIn) return pass(miss.reason);
    if (!query.whole || query.asked.opaque || conditional) {
      void publisher.commission(query, lease);
      return pass(miss.reason);
    }

    const asked = clock.now();
    const abort = new AbortController();
    // A link may work only once, so a navigation is sent once, as it is.
    const arriving = (navigate?.() ?? this.#send(query, abort.signal)).catch(nothing);
    const response = await (hasStandIn ? within(Math.max(site.waitMs, site.leaseWaitMs), arriving) : arriving);
    if (hasStandIn && (!response || [500, 502, 503, 504].includes(response.status))) {
      abort.abort();
      this.passBy(query.key, "origin-error");
      lease?.pass();
      return undefined;
    }
    if (!response) {
      lease?.release();
      // The caller's own request gives it the browser's own error.
      return pass("origin-unreachable");
    }

    const headers = decodedHeaders(response);
    const objection = unshareable(query, response.status, headers, clock.now());
    // The old copy must not answer once this response has. A server error says nothing against it.
    if (response.status < 500 && response.status !== 429) store.delete(query.key);
    if (objection) this.passBy(query.key, objection);
    // What is personal, or suits only a stranger, may not be what the caller asked for.
    const unfit = objection || (selects(query, headers) ? "" : "vary");
    if (!navigate && unfit && (query.reduced || response.status === 0)) {
      abort.abort();
      if (objection) lease?.pass();
      else void publisher.commission(query, lease);
      return pass(unfit);
    }
    if (objection) lease?.pass();
    if (objection && navigate) return { ...pass(objection), response };

    const { status, statusText } = response;
    const { stream, whole } = tap(response.body, objection ? 0 : store.maxLength, (bytes) =>
      reports.count("origin", bytes),
    );
    const done = objection
      ? undefined
      : publisher.publish({ query, status, headers, asked, answered: clock.now(), lease }, whole);
    const copy = new Response(isBodiless(status) ? null : stream, { status, statusText, headers });
    return { ...pass(objection || miss.reason), response: copy, ...(done && { done }) };
  }

  #send(query: Query, signal: AbortSignal): Promise<Response> {
    const { asked, key } = query;
    // To another origin the key would need a preflight.
    const extra = asked.crossOriginFrom ? {} : { "crowdcache-key": keyField(key) };
    // No purge reaches the browser's own cache, so that must ask the origin.
    const cache = site.keys.length > 0 ? "no-cache" : "default";
    return fetchShared(query, extra, { cache, integrity: asked.integrity, signal });
  }
}
