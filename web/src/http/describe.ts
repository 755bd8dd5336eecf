import { type Bytes, concat, utf8 } from "../format/bytes.ts";
import { nothing } from "../shared/async.ts";
import type { Asked } from "../shared/protocol.ts";

/** More than goes into a key, so that the reader can tell what is too long. */
const bodyLimit = 128 << 10;

/** Reports whether a request is of a kind that a shared response can answer. */
export function isRead(request: Request): boolean {
  // The shim's own fetches are of these kinds, and must not come back to it.
  if (request.redirect === "manual" && request.mode !== "navigate") return false;
  if (request.keepalive || request.cache === "only-if-cached") return false;
  if (request.headers.get("accept") === "text/event-stream") return false;
  if (/^(multipart|image|video)/.test(`${request.headers.get("content-type")}`)) return false; // an upload
  if (!isOwn(request.url)) {
    if (request.mode === "same-origin") return false;
    // A media element refuses a file of which only some ranges were opaque.
    if (request.mode === "no-cors" && request.headers.has("range")) return false;
  }
  return ["GET", "HEAD", "POST"].includes(request.method);
}

/** Reports whether an absolute URL is of this page's origin. */
export const isOwn = (url: string): boolean => url.startsWith(`${self.origin}/`);

/** Reports whether a request's destination is a file that a page's markup uses. */
export const isEmbedded = (destination: string): boolean => /image|script|style|font|audio|video/.test(destination);

/** Describes a request as the origin would see it. `cookies` is undefined if unknown. */
export async function describe(request: Request, cookies?: string): Promise<Asked> {
  const cross = !isOwn(request.url);
  const opaque = cross && request.mode === "no-cors";
  const sendsCookies = request.credentials === "include" || (request.credentials === "same-origin" && !cross);
  const cookie = sendsCookies && !cross ? cookies : undefined;

  const headers = new Map<string, string>(request.headers);
  const add = (name: string, value: string | undefined | false): void => {
    if (value && !headers.has(name)) headers.set(name, value);
  };
  add("cookie", cookie && utf8(cookie));
  add("origin", cross && !opaque && self.origin);
  add("user-agent", navigator.userAgent);
  add("accept-language", navigator.languages.slice(0, 9).map(weigh).join());
  add("cache-control", request.cache === "no-store" && "no-store");
  add("cache-control", (request.cache === "reload" || request.cache === "no-cache") && "no-cache");
  if (headers.get("accept") === "*/*") headers.delete("accept");

  return {
    method: request.method,
    url: request.url,
    headers: [...headers],
    body: request.method === "POST" ? await readStart(request.clone()) : undefined,
    integrity: request.integrity,
    credentials: request.credentials,
    referrer: request.referrer === "about:client" ? location.href : request.referrer,
    referrerPolicy: request.referrerPolicy,
    crossOriginFrom: cross ? self.origin : "",
    opaque,
    navigation: request.mode === "navigate",
    ...(FRONT && { embedded: isEmbedded(request.destination) }),
    sendsCookies,
    cookiesKnown: cookie !== undefined,
  };
}

const weigh = (language: string, rank: number): string => (rank ? `${language};q=0.${10 - rank}` : language);

async function readStart(request: Request): Promise<Bytes> {
  // Firefox has no Request.body.
  const reader = (request.body ?? (await request.blob()).stream()).getReader();
  const parts: Bytes[] = [];
  for (let size = 0; size < bodyLimit; ) {
    const { value } = await reader.read();
    if (!value) break;
    parts.push(value.subarray(0, bodyLimit));
    size += value.length;
  }
  reader.cancel().catch(nothing);
  return concat(parts);
}
