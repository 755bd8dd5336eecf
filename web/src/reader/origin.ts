import { type Bytes, concat, toBytes } from "../format/bytes.ts";
import { isOwn } from "../http/describe.ts";
import type { Query } from "../http/query.ts";
import { deferred, nothing, within } from "../shared/async.ts";
import { reports, site } from "./parts.ts";

/** A body up to this long is fetched whole, whether or not the caller reads it. */
export const eagerBytes = 4 << 20;

/**
 * Sends the shared form of a request, as nearly as a browser can. The browser adds its
 * own cookies, which is why only what somebody else vouches for is kept.
 */
export function fetchShared(
  { shared, asked }: Query,
  extra: Record<string, string>,
  init: RequestInit,
): Promise<Response> {
  // Left out, Accept would be */*, and a personal answer would have to be fetched again.
  const accept = asked.headers.filter(([name]) => name === "accept");
  const headers = new Headers({ ...Object.fromEntries([...accept, ...shared.headers]), ...extra });
  headers.delete("user-agent"); // The browser sends it, and setting it would need a preflight.
  return fetch(shared.url, {
    method: shared.method,
    headers,
    body: shared.method === "POST" ? toBytes(shared.body) : null,
    credentials: asked.credentials,
    referrer: isOwn(asked.referrer) ? asked.referrer : "",
    referrerPolicy: asked.referrerPolicy,
    // A redirect is left to the caller's own request.
    redirect: "manual",
    ...init,
  });
}

/** Resolves to whether the origin fails: it gives a server error or none, or is too slow to give anything. */
export async function fails(arriving: Promise<Response | undefined>): Promise<boolean> {
  const response = await within(Math.max(site.waitMs, site.leaseWaitMs), arriving.catch(nothing));
  return !response || [429, 500, 502, 503, 504].includes(response.status);
}

/** Returns the fields that describe a response's body as a script gets it, which is decoded. */
export function decodedHeaders(response: Response): Headers {
  const headers = new Headers(response.headers);
  // Another origin's coding is hidden, so its length is no guide.
  if (response.type !== "basic" || headers.has("content-encoding")) headers.delete("content-length");
  headers.delete("content-encoding");
  return headers;
}

export interface Tap {
  stream: ReadableStream<Bytes>;
  /** Resolves to undefined if the body breaks off, is cancelled, or is too long. */
  whole: Promise<Bytes | undefined>;
}

/** Passes a body on as it arrives, and collects up to `limit` bytes of it. */
export function tap(body: ReadableStream<Bytes> | null, limit: number): Tap {
  const reader = body?.getReader();
  const whole = deferred<Bytes | undefined>();
  const parts: Bytes[] = [];
  let length = 0;
  const stream = new ReadableStream<Bytes>(
    {
      async pull(controller) {
        const { value } = (await reader?.read().catch(fail)) ?? {};
        if (!value) {
          whole.resolve(length <= limit ? concat(parts) : undefined);
          return controller.close();
        }
        reports.count("origin", value.length);
        length += value.length;
        if (length <= limit) parts.push(value);
        else parts.length = 0;
        controller.enqueue(value);
      },
      cancel(reason) {
        whole.resolve(undefined);
        return reader?.cancel(reason);
      },
    },
    new ByteLengthQueuingStrategy({ highWaterMark: eagerBytes }),
  );
  function fail(error: unknown): never {
    whole.resolve(undefined);
    throw error;
  }
  return { stream, whole: whole.promise };
}
