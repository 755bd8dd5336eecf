/** crowdcache.fetch, for a request that a route may match. */

import type { Bytes } from "../format/bytes.ts";
import { Queue } from "../shared/async.ts";
import { describe, isOwn, isRead, isUnsafe } from "../shared/describe.ts";
import { isBodiless, labelled } from "../shared/label.ts";
import type { Asked, Reply } from "../shared/protocol.ts";
import { type Line, post } from "./line.ts";

/** The longest that a timer can be. The reader bounds its own waits, and the origin's are the caller's. */
const forever = 2 ** 31 - 1;

export interface Errand {
  request: Request;
  /** Undefined if no reader has answered in time. */
  line: Line | undefined;
  waitMs: number;
  waitedMs: number;
  /** The platform's own fetch. */
  send: (request: Request) => Promise<Response>;
}

export async function fetchThrough(errand: Errand): Promise<Response> {
  const { request, send } = errand;
  const { method, url } = request;
  const reads = isRead(request);
  // The reader hears of a write before the caller can read again.
  const report = async (): Promise<unknown> => ask(errand, await describe(new Request(url, { method })), false);
  const sendOwn = (): Promise<Response> => (isUnsafe(method) ? send(request).finally(report) : send(request));
  if (!reads) return sendOwn();

  const asked = await describe(request, document.cookie);
  const { cacheStatus, head, body } = await ask(errand, asked, Boolean(navigator.serviceWorker?.controller));
  const type = isOwn(url) ? "basic" : "cors";
  if (!head) {
    // Without a Cache-Status it is no read to the reader.
    const response = labelled(await (cacheStatus ? send(request) : sendOwn()), cacheStatus);
    return response.type === "default" ? disguised(response, url, type) : response;
  }
  const bodiless = method === "HEAD" || isBodiless(head.status);
  if (bodiless) void body?.cancel();
  const response = new Response(bodiless ? null : body, head);
  response.headers.append("cache-status", cacheStatus);
  return disguised(response, url, type);
}

type Answered = Pick<Extract<Reply, { type: "answer" }>, "cacheStatus" | "head"> & { body?: ReadableStream<Bytes> };

async function ask({ request, line, waitMs, waitedMs }: Errand, asked: Asked, echoes: boolean): Promise<Answered> {
  const unanswered = { cacheStatus: "crowdcache; fwd=bypass; detail=no-engine", head: undefined };
  const { signal } = request;
  if (!line?.worker) return unanswered;
  const { port1, port2 } = new MessageChannel();
  const replies = new Queue<Reply>();
  const open = new AbortController();
  const close = (): void => {
    open.abort();
    port1.postMessage(false);
    port1.close();
    replies.push({ type: "error", message: "crowdcache: the reader has stopped" });
  };
  port1.onmessage = ({ data }: MessageEvent<Reply>) => replies.push(data);
  for (const reason of [signal, line.closed]) reason.addEventListener("abort", close, { signal: open.signal });
  post(line.worker, { type: "fetch", asked, waitedMs, echoes }, [port2]);

  const taken = await replies.take(waitMs - waitedMs);
  if (taken?.type === "taken" && !(line.worker instanceof Worker))
    line.onRestart((run) => run !== taken.run && close(), open.signal);
  const answer = taken?.type === "taken" && !signal.aborted ? await replies.take(forever) : undefined;
  if (answer?.type !== "answer" || !answer.head) {
    close();
    return answer?.type === "answer" ? answer : unanswered;
  }

  const body = new ReadableStream<Bytes>(
    {
      start: (controller) => signal.addEventListener("abort", () => controller.error(signal.reason)),
      async pull(controller) {
        port1.postMessage(true);
        const reply = await replies.take(forever);
        if (reply?.type === "data" && reply.bytes) return controller.enqueue(reply.bytes);
        close();
        if (reply?.type === "error") throw new TypeError(reply.message);
        controller.close();
      },
      cancel: close,
    },
    // A short body is drawn out of the reader whole, whether or not it is read.
    new ByteLengthQueuingStrategy({ highWaterMark: 512 << 10 }),
  );
  return { ...answer, body };
}

/** Gives a constructed response the URL and type that a fetched one has. */
function disguised(response: Response, url: string, type: ResponseType): Response {
  return Object.defineProperties(response, {
    url: { value: url.split("#")[0] },
    type: { value: type },
    clone: { value: () => disguised(Response.prototype.clone.call(response), url, type) },
  });
}
