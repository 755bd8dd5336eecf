import { isOwn } from "../http/describe.ts";
import { freshInBrowser, madeAt } from "../http/freshness.ts";
import { type Query, urlTarget } from "../http/query.ts";
import { checks, clock, config, purges, site } from "../reader/parts.ts";
import { nothing, randomId } from "../shared/async.ts";
import { Table } from "../shared/table.ts";

/** How long another origin's response is taken to stay in the cache. */
const foreignMs = 10 * 60_000;

const lookUp = (url: string, init?: RequestInit): Promise<Response | undefined> =>
  fetch(url, { ...init, cache: "only-if-cached", mode: "same-origin", redirect: "manual" }).catch(nothing);

/** The browser's own HTTP cache, which has all that a first page loaded. No purge reaches it. */
export class HttpCache {
  /** When other origins' URLs were loaded. A page may not look those up. */
  readonly #foreign = new Table<number>();
  /** Resolves to a response if the browser sends what it is only asked to look up, as WebKit may. */
  #sends: Promise<unknown> | undefined;

  /** Notes what a page loaded with no service worker, from some time on. */
  loaded(urls: string[], since: number): void {
    for (const url of urls) if (!isOwn(url)) this.#foreign.set(url, since, foreignMs);
  }

  /** Reports whether the caller's own request to another origin would probably be answered from here. */
  probablyHas({ asked }: Query, changed: number): boolean {
    const since = this.#foreign.get(asked.url) ?? 0;
    return since > changed && !purges.anySince(since);
  }

  /** Returns the stored response, fresh or not. It sends nothing. */
  async get({ asked, whole }: Query): Promise<Response | undefined> {
    if (asked.method !== "GET" || !whole || !isOwn(asked.url)) return undefined;
    const { url, headers, credentials, integrity } = asked;
    this.#sends ??= lookUp(`${config.originUrl}?${randomId()}`);
    if (await this.#sends) return undefined;
    const response = await lookUp(url, { headers, credentials, integrity });
    return response?.status === 200 ? response : undefined;
  }

  /** Reports whether a stored response may answer: the browser would use it, and nothing has outdated it. */
  async answers(query: Query, { headers }: Response, changed: number): Promise<boolean> {
    const made = madeAt(headers);
    if (query.control.size > 0 || made <= changed || !freshInBrowser(headers, clock.now())) return false;
    if (!purges.anySince(made)) return true;
    const target = await urlTarget(checks, site, query.shared.url);
    return !(await purges.mayCover(target, headers.get("surrogate-key") ?? "", made));
  }
}
