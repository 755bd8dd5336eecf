import { within } from "./async.ts";
import type { Bus } from "./bus.ts";
import { describe, mayMatch } from "./describe.ts";
import { Exchange, lost } from "./exchange.ts";
import type { Asked, Bytes, Head, Scope } from "./protocol.ts";

/** How long a body waits for another tab to start an engine. */
const takeoverMs = 5000;

/** A request on its way, and what its context does for it. */
export interface Errand {
  bus: Bus;
  request: Request;
  asked: Asked;
  /** The longest that it may wait for an engine to start, and to take the request. */
  engineMs: number;
  waitMs: number;
  /** The platform's own fetch. */
  fetch: (request: Request) => Promise<Response>;
  /** Called when the body needs this context no longer. */
  done?: () => void;
}

interface Body {
  read(): Promise<Bytes | undefined>;
  close(): void;
}

/** Answers a request through the engine, or else from the origin. */
export async function respond(errand: Errand): Promise<Response> {
  const { request, done } = errand;
  const { cacheStatus, head, body } = await ask(errand, errand.engineMs);
  // The engine pins only a success; the platform checks every response.
  if (!head || (request.integrity && head.status >= 300)) {
    body?.close();
    done?.();
    return labelled(await errand.fetch(request), cacheStatus);
  }

  const init = { status: head.status, headers: new Headers(head.headers) };
  init.headers.append("cache-status", cacheStatus);
  if (request.method === "HEAD" || [204, 205, 304].includes(head.status)) {
    body.close();
    done?.();
    return new Response(null, init);
  }
  const response = new Response(stream(errand, head, body), init);
  // A pinned fetch fails as a whole, before it has a response.
  return request.integrity ? new Response(await response.blob(), init) : response;
}

/** Reports whether a request may change what a routed URL gives. */
export function writes(scope: Scope, { method, url }: Request): boolean {
  return !["GET", "HEAD", "OPTIONS"].includes(method) && mayMatch(scope, url);
}

/** Sends a write, and tells the engine of it before the caller can read again. */
export function write(bus: Bus, scope: Scope, request: Request, send: Errand["fetch"]): Promise<Response> {
  // An engine that is not there yet hears of it later, but still ahead of that read.
  return send(request).finally(() => within(100, reportWrite(bus, scope, request)));
}

/** Tells the engine of a write. */
export async function reportWrite(bus: Bus, scope: Scope, { method, url }: Request): Promise<void> {
  const asked = await describe(new Request(url, { method }), async () => undefined);
  const engine = await bus.engine(scope.waitMs);
  if (!engine) return;
  const exchange = new Exchange(bus, engine, asked, new AbortController().signal);
  await exchange.answer(scope.waitMs);
  exchange.close();
}

type Attempt = { cacheStatus: string } & ({ head: Head; body: Body } | { head?: undefined; body?: undefined });

async function ask({ bus, request, asked, waitMs }: Errand, engineMs: number, afresh = false): Promise<Attempt> {
  const start = performance.now();
  const aborted = new Promise<undefined>((resolve) =>
    request.signal.addEventListener("abort", () => resolve(undefined)),
  );
  const engine = await Promise.race([bus.engine(engineMs), aborted]);
  if (engine) {
    const waitedMs = afresh ? 0 : Math.min(asked.waitedMs + performance.now() - start, waitMs);
    const exchange = new Exchange(bus, engine, { ...asked, waitedMs }, request.signal);
    const answer = await exchange.answer(waitMs - waitedMs);
    if (answer?.head) return { cacheStatus: answer.cacheStatus, head: answer.head, body: exchange };
    exchange.close();
    if (answer) return { cacheStatus: answer.cacheStatus };
  }
  return { cacheStatus: "crowdcache; fwd=bypass; detail=no-engine" };
}

/** Adds Cache-Status to the origin's response, where a copy can stand in for it. */
function labelled(response: Response, cacheStatus: string): Response {
  if (!cacheStatus || response.status < 200 || response.redirected) return response;
  const headers = new Headers(response.headers);
  headers.append("cache-status", cacheStatus);
  const body = [204, 205, 304].includes(response.status) ? null : response.body;
  return new Response(body, { status: response.status, statusText: response.statusText, headers });
}

/**
 * Streams a body. If the engine's tab closes under it, the body is asked for again,
 * and goes on if the new one starts with the bytes that the caller already has.
 */
function stream(errand: Errand, head: Head, first: Body): ReadableStream<Bytes> {
  const { signal } = errand.request;
  const sent = new Checksum();
  let body = first;
  let cancelled = false;
  const finish = (): void => {
    body.close();
    errand.done?.();
  };
  const read = async (): Promise<Bytes | undefined> => {
    try {
      return await body.read();
    } catch (error) {
      if (error !== lost || signal.aborted || cancelled) throw error;
      body = await reopen(errand, head);
      return (await skip(body, sent)) ?? (await read());
    }
  };
  return new ReadableStream<Bytes>(
    {
      start(controller) {
        signal.addEventListener("abort", () => controller.error(signal.reason));
      },
      async pull(controller) {
        try {
          const bytes = await read();
          if (!bytes) {
            finish();
            return controller.close();
          }
          sent.add(bytes);
          controller.enqueue(bytes);
        } catch (error) {
          finish();
          controller.error(error);
        }
      },
      cancel() {
        cancelled = true;
        finish();
      },
    },
    // A short body is drawn out of the engine whole, whether or not it is read.
    new ByteLengthQueuingStrategy({ highWaterMark: 512 << 10 }),
  );
}

async function reopen(errand: Errand, old: Head): Promise<Body> {
  let { head, body } = await ask(errand, takeoverMs, true);
  if (!head || !body) {
    const response = await errand.fetch(errand.request.clone());
    const reader = response.body?.getReader();
    head = { status: response.status, headers: [...response.headers] };
    body = { read: async () => (await reader?.read())?.value, close: () => void reader?.cancel().catch(() => {}) };
  }
  // A coding may weaken a tag, and another origin may hide it.
  const [was, is] = [old, head].map(({ headers }) => new Headers(headers).get("etag")?.replace("W/", ""));
  if (head.status === old.status && (!was || !is || was === is)) return body;
  body.close();
  throw changed();
}

/** Reads past what was sent, and returns any bytes that came with the last of it. */
async function skip(body: Body, sent: Checksum): Promise<Bytes | undefined> {
  const seen = new Checksum();
  let rest: Bytes | undefined;
  while (seen.length < sent.length) {
    const bytes = await body.read().catch(() => undefined);
    if (!bytes) throw changed();
    const wanted = sent.length - seen.length;
    seen.add(bytes.subarray(0, wanted));
    rest = bytes.slice(wanted);
  }
  if (!seen.equals(sent)) throw changed();
  return rest?.length ? rest : undefined;
}

const changed = (): TypeError => new TypeError("crowdcache: the download broke off, and the body has changed since");

/** Tells two versions apart. Both come verified or from the origin, so it need not resist forgery. */
class Checksum {
  length = 0;
  #a = 1;
  #b = 1;

  add(bytes: Bytes): void {
    let [a, b] = [this.#a, this.#b];
    for (let i = 0; i < bytes.length; i++) {
      a = Math.imul(a ^ (bytes[i] as number), 0x01000193);
      b = Math.imul(b ^ (b >>> 15) ^ a, 0x2c1b3c6d);
    }
    [this.#a, this.#b] = [a, b];
    this.length += bytes.length;
  }

  equals(other: Checksum): boolean {
    return this.#a === other.#a && this.#b === other.#b;
  }
}
