import type { Asked } from "../shared/protocol.ts";
import type { Fetch, Fetched } from "./go.ts";

/**
 * Sends the engine's fetch as nearly as a browser can. The browser adds its own
 * cookies, which is why the engine keeps only what somebody else vouches for.
 */
export async function fetchOrigin(shared: Fetch, asked: Asked, signal: AbortSignal): Promise<Fetched> {
  const headers = new Headers(shared.headers);
  // Left out, it would be */*, and a personal answer would have to be fetched again.
  for (const [name, value] of asked.headers) if (name === "accept") headers.set(name, value);
  headers.delete("user-agent"); // The browser sends it; setting it would need a preflight.
  if (asked.crossOriginFrom) headers.delete("crowdcache-key"); // So would this.
  // The engine's way to ask for this mode, in which the browser sends the same with no preflight.
  const cache = headers.get("cache-control") === "max-age=0" ? "no-cache" : "default";
  if (cache === "no-cache") headers.delete("cache-control");
  const response = await fetch(shared.url, {
    method: shared.method,
    headers,
    cache,
    body: shared.method === "POST" ? shared.body : null,
    credentials: asked.credentials,
    referrer: asked.referrer.startsWith(`${self.origin}/`) ? asked.referrer : "",
    referrerPolicy: asked.referrerPolicy,
    // A redirect is left to the page's own request. This also tells the service
    // worker to let the fetch through.
    redirect: "manual",
    signal,
  });

  // The body comes decoded. Another origin's coding is hidden, so its length is no guide.
  const encoded = response.type !== "basic" || response.headers.has("content-encoding");
  const reader = response.body?.getReader();
  return {
    status: response.status,
    headers: [...response.headers].filter(
      ([name]) => name !== "content-encoding" && !(encoded && name === "content-length"),
    ),
    read: async () => (await reader?.read())?.value,
  };
}
