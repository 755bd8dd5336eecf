import type { Asked, Bytes, Scope, Sieve } from "./protocol.ts";

/** More than the engine takes into a key, so that it can tell what is too long. */
const bodyLimit = 128 << 10;

/**
 * Reports whether the engine should hear of a request. This only spares the rest
 * the wait for it: the engine decides what matches a route.
 */
export function concerns(scope: Scope, request: Request): boolean {
  // The engine's own fetches are of this kind, and must not come back to it.
  if (request.redirect === "manual" && request.mode !== "navigate") return false;
  if (request.keepalive || request.cache === "only-if-cached") return false;
  if (request.headers.get("accept") === "text/event-stream") return false;
  if (new URL(request.url).origin !== self.origin) {
    if (request.mode === "same-origin") return false;
    // A media element refuses a file of which only some ranges were opaque.
    if (request.mode === "no-cors" && request.headers.has("range")) return false;
  }
  const post = request.method === "POST";
  return (post || request.method === "GET" || request.method === "HEAD") && mayMatch(scope, request.url, post);
}

/** Reports whether a route that shares, and with `post` takes a POST, may match a URL. */
export function mayMatch(scope: Scope, url: string, post = false): boolean {
  const fits = ({ literals: [first = "", ...rest] }: Sieve): boolean => {
    let at = url.startsWith(first) ? first.length : -1;
    for (const literal of rest) if (at >= 0) at = url.indexOf(literal, at);
    return at >= 0;
  };
  return scope.routes.find((route) => (route.bypass || route.post || !post) && fits(route))?.bypass === false;
}

/** Describes a request as the origin would see it. `cookies` is undefined if unknown. */
export async function describe(request: Request, cookies: () => Promise<string | undefined>): Promise<Asked> {
  const cross = new URL(request.url).origin !== self.origin;
  const opaque = cross && request.mode === "no-cors";
  const sendsCookies = request.credentials === "include" || (request.credentials === "same-origin" && !cross);
  const cookie = sendsCookies && !cross ? await cookies().catch(() => undefined) : undefined;

  const headers = new Map<string, string>(request.headers);
  const add = (name: string, value: string | undefined | false): void => {
    if (value && !headers.has(name)) headers.set(name, value);
  };
  // Cookies are sent in UTF-8, and a header holds a character for each byte.
  add("cookie", cookie && String.fromCharCode(...new TextEncoder().encode(cookie)));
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
    sendsCookies,
    cookiesKnown: cookie !== undefined,
    waitedMs: 0,
    controlled: false,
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
  reader.cancel().catch(() => {});
  return new Uint8Array(await new Blob(parts).arrayBuffer());
}
