/** The reader's two callers: a fetch event, and crowdcache.fetch. */

import { routeOf } from "../format/site.ts";
import { cacheStatus } from "../http/cache-status.ts";
import { type Answer, pass } from "../reader/answer.ts";
import type { Reader } from "../reader/reader.ts";
import type { Navigate } from "../reader/requests.ts";
import { deferred, messageOf, nothing } from "../shared/async.ts";
import { describe, isRead, isUnsafe } from "../shared/describe.ts";
import { labelled } from "../shared/label.ts";
import type { Asked, Reply, ToWorker } from "../shared/protocol.ts";
import { Table } from "../shared/table.ts";

declare const self: ServiceWorkerGlobalScope;

/** What crowdcache.fetch was told to send itself comes by again within this time, and must not wait twice. */
const echoMs = 2000;
const passed = new Table<true>();

/** Reports whether a request may change what a routed URL gives. A route that lists POST has said that its POSTs do not. */
export function writes({ site }: Reader, { method, url }: Pick<Asked, "method" | "url">): boolean {
  return isUnsafe(method) && routeOf(site, url)?.methods.includes(method) === false;
}

export function concerns(reader: Reader, request: Request): boolean {
  return isRead(request) && routeOf(reader.site, request.url) !== undefined && !writes(reader, request);
}

export const opensPage = ({ destination, method }: Request): boolean => destination === "document" && method === "GET";

/** Answers any request that the service worker has taken. */
export async function respond(reader: Reader, event: FetchEvent): Promise<Response> {
  const { request } = event;
  if (writes(reader, request)) return fetch(request).finally(() => reader.requests.invalidate(request.url));
  const run = opensPage(request) ? await reader.pages.pull(request.url).catch(nothing) : undefined;
  const response = await (concerns(reader, request) ? read(reader, event) : fetch(request));
  // The old page has the channels, and lives for as long as the navigation is held.
  await run?.done;
  return response;
}

async function read(reader: Reader, event: FetchEvent): Promise<Response> {
  const { request } = event;
  const line = `${request.method} ${request.url}`;
  if (passed.get(line)) {
    passed.delete(line);
    return fetch(request);
  }
  const namesCookies = routeOf(reader.site, request.url)?.cookies.length;
  const asked = await describe(request, namesCookies ? await cookiesFor(request.url).catch(nothing) : undefined);
  const navigate: Navigate = (revalidate) => fetch(request, revalidate ? { cache: "no-cache" } : undefined);
  const [{ response, source, done }, status] = await ask(reader, asked, 0, asked.navigation ? navigate : undefined);
  if (done) event.waitUntil(done);
  if (!response || source === "origin") return labelled(response ?? (await fetch(request)), status);
  response.headers.append("cache-status", status);
  return response;
}

/** A worker is shown no Cookie header, but most browsers let it look. */
async function cookiesFor(url: string): Promise<string | undefined> {
  const cookies = await self.cookieStore?.getAll({ url });
  return cookies?.map(({ name, value }) => `${name}=${value}`).join("; ");
}

/** Answers crowdcache.fetch on a port, and resolves at the body's end. */
export async function respondOn(
  port: MessagePort,
  reader: Reader | null | undefined,
  { asked, waitedMs, echoes }: Extract<ToWorker, { type: "fetch" }>,
): Promise<void> {
  const reply = (message: Reply): void => port.postMessage(message);
  const isWrite = reader && writes(reader, asked);
  if (isWrite) await reader.requests.invalidate(asked.url);
  const routed = reader && !isWrite && routeOf(reader.site, asked.url);
  const [{ response }, status] = routed ? await ask(reader, asked, waitedMs) : [pass(""), ""];
  if (routed && !response && echoes) passed.set(`${asked.method} ${asked.url}`, true, echoMs);
  reply({
    type: "answer",
    cacheStatus: status,
    head: response && { status: response.status, headers: [...response.headers] },
  });

  const body = response?.body?.getReader();
  if (!body) return;
  const ended = deferred();
  port.onmessage = async ({ data: more }: MessageEvent<boolean>) => {
    try {
      const bytes = more ? (await body.read()).value : void (await body.cancel());
      reply({ type: "data", bytes });
      if (bytes) return;
    } catch (error) {
      reply({ type: "error", message: messageOf(error) });
    }
    ended.resolve();
  };
  await ended.promise;
}

/** Resolves to the answer and its Cache-Status. Whatever goes wrong in the reader, the origin serves. */
async function ask(reader: Reader, asked: Asked, waitedMs: number, navigate?: Navigate): Promise<[Answer, string]> {
  let sent: Promise<Response> | undefined;
  const once: Navigate | undefined =
    navigate &&
    ((revalidate) => {
      sent = navigate(revalidate);
      return sent;
    });
  const answer = await reader.requests.answer(asked, waitedMs, once).catch(async (error: unknown): Promise<Answer> => {
    await sent;
    reader.warn(messageOf(error));
    return pass("no-engine");
  });
  const { source, reason, staleMs } = answer;
  const status = cacheStatus(source, reason, staleMs);
  reader.report({ url: asked.url, source, reason, cacheStatus: status });
  return [answer, status];
}
