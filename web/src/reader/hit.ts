/** Turns an FMD into a caller's response. */

import { type Bytes, concat } from "../format/bytes.ts";
import { chunkCount, chunkSize } from "../format/fmd.ts";
import { isBodiless } from "../http/label.ts";
import { fitsPin, type Query, selects } from "../http/query.ts";
import { headersOf, refusal, type View, viewOf } from "../http/view.ts";
import { deferred, within } from "../shared/async.ts";
import type { Source } from "../shared/protocol.ts";
import type { Piece } from "../swarm/chunks.ts";
import { Download, type Found } from "../swarm/download.ts";
import { maxObjectBytes } from "../swarm/page-run.ts";
import { type Answer, pass } from "./answer.ts";
import { checks, clock, copies, reports, site, store, uploads } from "./parts.ts";
import { resume } from "./resume.ts";
import { fromSlices } from "./slices.ts";
import type { Wait } from "./wait.ts";

/**
 * Answers with what a checked FMD describes, or else resolves to the reason why its body is not to be had.
 * `from` is where the FMD came from.
 */
export async function hit(query: Query, found: Found, from: Source, wait: Wait): Promise<Answer | string> {
  const { fmd } = found;
  const vouched = copies.vouched(query.route, fmd);
  const headers = headersOf(fmd, vouched);
  const signed = new Headers(fmd.headers);
  if (!selects(query, signed)) return pass("vary");
  const reason = vouched ? refusal(query, fmd.status, headers) : "";
  if (reason) return pass(reason);
  // A pin proves only a success. The platform checks every response.
  if (query.pin && fmd.status !== 200) return pass("integrity");
  // The origin could not finish an opaque body, as the reader may not read that.
  const atOnce = query.pin || query.asked.opaque;
  if (atOnce && fmd.length > store.maxLength) return pass("too-large");

  const now = clock.now();
  const staleMs = now - fmd.expires;
  const fileLength = vouched && !query.pin && Number(signed.get("crowdcache-head"));
  const view = viewOf(query, { ...fmd, length: fileLength || fmd.length }, headers, now);
  if (fileLength && view.to) {
    // Several ranges want far less than the whole file.
    if (query.headers.get("range")?.includes(",")) return "not-found";
    await copies.keep(fmd, 0);
    const answer = await fromSlices(query, view, wait);
    return typeof answer === "object" ? { ...answer, staleMs } : answer;
  }

  const start = Math.floor(view.from / chunkSize);
  const end = chunkCount(query.pin ? fmd.length : view.to);
  const download = new Download(found, start, end);
  const head = await (atOnce ? collect(query, download, vouched, wait) : opening(download, wait));
  if (typeof head === "string") {
    download.close();
    return head;
  }

  const serves = query.route.reshare ? query.route.serves : 0;
  const isRead = head.length > 0 || (fmd.length === 0 && query.whole);
  const keeps = isRead && (from === "local" || (await copies.keep(fmd, serves)));
  if (keeps) store.used(fmd.key);
  let index = start;
  let gained = from !== "local";
  const deliver = ({ data, source }: Piece): Bytes => {
    if (keeps && source !== "local") store.putChunk(fmd.ids[index] ?? "", data);
    gained ||= source !== "local";
    const offset = chunkSize * index++;
    const part = data.subarray(Math.max(view.from - offset, 0), Math.max(view.to - offset, 0));
    reports.count(source, part.length);
    return part;
  };
  const abort = new AbortController();
  const ended = deferred();
  const finish = (): void => {
    abort.abort();
    download.close();
    ended.resolve();
    // What a neighbour had, the next reader's neighbours will have too. So the node hears only of what it was asked for.
    if (keeps && gained && (from !== "peer" || fmd.length > maxObjectBytes)) void uploads.announce(fmd.key);
  };

  const source = head.find((piece) => piece.source !== "local")?.source ?? (head.length > 0 ? "local" : from);
  const first = head.map(deliver);
  let fromOrigin: (() => Promise<Piece[]>) | undefined;
  const next = async (): Promise<Bytes[] | undefined> => {
    if (index === end) return undefined;
    const pieces = fromOrigin ? undefined : await within(site.waitMs, download.take());
    if (pieces) return pieces.map(deliver);
    download.close();
    fromOrigin ??= resume(query, fmd, index, abort.signal);
    return (await fromOrigin()).map(deliver);
  };
  const response = responseOf(query, view, streamOf(first, next, finish));
  return { source, reason: "", staleMs, response, done: ended.promise };
}

/** Resolves to the chunks that must be in hand before the caller is answered. */
async function opening(download: Download, wait: Wait): Promise<Piece[] | string> {
  return (await wait.for(download.take().then((pieces) => pieces ?? "holders-failed"))) ?? "timeout";
}

/** Collects a whole body. One that nobody vouches for may be a ruse, so it gets no extra time. */
async function collect(query: Query, download: Download, vouched: boolean, wait: Wait): Promise<Piece[] | string> {
  const all: Piece[] = [];
  for (;;) {
    const pieces = await within(vouched && all.length > 0 ? site.waitMs : wait.left, download.take());
    if (!pieces) return "holders-failed";
    if (pieces.length === 0) break;
    all.push(...pieces);
  }
  return !query.pin || (await fitsPin(checks, query.pin, concat(all.map(({ data }) => data)))) ? all : "integrity";
}

function responseOf({ asked }: Query, { status, headers }: View, body: ReadableStream<Bytes>): Response {
  return new Response(asked.method === "HEAD" || isBodiless(status) ? null : body, { status, headers });
}

export function streamOf(
  first: Bytes[],
  next: () => Promise<Bytes[] | undefined>,
  end: () => void,
): ReadableStream<Bytes> {
  return new ReadableStream<Bytes>(
    {
      start: (controller) => first.forEach((part) => void controller.enqueue(part)),
      async pull(controller) {
        const parts = await next().catch((error: unknown) => {
          end();
          throw error;
        });
        for (const part of parts ?? []) controller.enqueue(part);
        if (parts) return;
        controller.close();
        end();
      },
      cancel: end,
    },
    // A short body is drawn in whole, whether or not it is read.
    new ByteLengthQueuingStrategy({ highWaterMark: 512 << 10 }),
  );
}
