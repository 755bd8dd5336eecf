/** The npm package's `crowdcache/workbox`, for a site's own service worker. */

declare function importScripts(url: string): void;

/**
 * Puts the swarm under this worker's `fetch`, and so under every Workbox strategy. Call it as the worker's
 * script starts. It returns false if the node does not answer, and the worker then goes on without it.
 */
export function joinSwarm(node: string): boolean {
  try {
    importScripts(`${node.replace(/\/+$/, "")}/crowdcache-sw.js`);
    return true;
  } catch (error) {
    console.warn(`crowdcache: ${error}; the origin serves`);
    return false;
  }
}

/**
 * A plugin that keeps out of Workbox's cache the expired copies that stand in for a failing origin.
 * Like `CacheFirst`, it lets in only the status 200.
 */
export const keepFreshOnly = {
  async cacheWillUpdate({ response }: { response: Response }): Promise<Response | null> {
    const isStale = /crowdcache;[^,]*ttl=-/.test(response.headers.get("cache-status") ?? "");
    return response.status === 200 && !isStale ? response : null;
  },
};

/** A plugin that has a strategy ask the origin itself, although the site file has a route for the request. */
export const askOrigin = {
  async requestWillFetch({ request }: { request: Request }): Promise<Request> {
    return new Request(request, { cache: "no-cache" });
  },
};
