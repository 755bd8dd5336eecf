/** The reader as a Request and a Response see it. */

import { routeOf } from "../format/site.ts";
import { cacheStatus } from "../http/cache-status.ts";
import { describe, isRead } from "../http/describe.ts";
import { labelled } from "../http/label.ts";
import { isFor } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import { type Answer, pass } from "./answer.ts";
import { offer } from "./offer.ts";
import { fails } from "./origin.ts";
import { calm, reports, requests, site } from "./parts.ts";
import { follows } from "./versions.ts";

/** What the reader needs of the worker or the page in which it runs. */
export interface Caller {
  /** Tells the page that asks from the reader's other pages. */
  page: string;
  /** The platform's own fetch. */
  send: typeof fetch;
  /** Resolves to the Cookie header that a URL would get, if that can be known. */
  cookies(url: string): Promise<string | undefined>;
  /** Keeps the reader running until a promise settles. */
  waitUntil(done: Promise<unknown>): void;
}

/** Reports whether a request may change what a routed URL gives. A route that lists POST has said that its POSTs do not. */
export function writes({ method, url }: Pick<Request, "method" | "url">): boolean {
  return !["GET", "HEAD", "OPTIONS"].includes(method) && routeOf(site, url)?.methods.includes(method) === false;
}

export function concerns(request: Request): boolean {
  const route = routeOf(site, request.url);
  return isRead(request) && route !== undefined && isFor(route, request.url, request.headers) && !writes(request);
}

/** Answers any request. Whatever goes wrong in the reader, the origin serves. */
export async function respond(request: Request, { page, send, cookies, waitUntil }: Caller): Promise<Response> {
  const { url } = request;
  // The reader hears of a write before the caller can read again.
  if (writes(request)) return send(request).finally(() => requests.invalidate(url));
  if (!concerns(request)) return send(request);

  const ask = async (): Promise<Answer> => {
    const asked = await describe(request, routeOf(site, url)?.cookies.length ? await cookies(url) : undefined);
    return requests.answer(asked);
  };
  let answer = await ask().catch(() => pass("no-engine"));
  if (answer.response && answer.source !== "origin" && !follows(page, request, answer.response, true)) {
    answer.response.body?.cancel().catch(nothing);
    void requests.invalidate(url);
    answer = pass("invalidated");
  }
  const own = answer.response ?? send(request, answer.revalidate ? { cache: "no-cache" } : undefined);
  const stale = own instanceof Promise && answer.fallBack && (await fails(own)) && (await answer.fallBack());
  const { source, reason, staleMs, response, done, toOffer } = stale || answer;
  const status = cacheStatus(source, reason, staleMs);
  reports.outcome({ url, source, reason, cacheStatus: status });
  if (done) waitUntil(done);
  const answered = response ?? (await own);
  if (toOffer) void calm.reached.then(() => offer(toOffer));
  if (source === "origin" && !follows(page, request, answered, false)) {
    await requests.invalidate(url);
    throw new TypeError("crowdcache: the file has changed");
  }
  return labelled(answered, status, source !== "origin");
}
