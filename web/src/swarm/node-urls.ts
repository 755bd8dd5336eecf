import { canonicalUrl } from "../format/digest.ts";
import { firstMatch, type Site } from "../format/site.ts";
import type { Config } from "../shared/protocol.ts";

/**
 * Returns the nodes to try, and how many of the first to race. A visitor has one node for all routes.
 * That is from the set of the page's own route, or else of the first route with one, or else from the site's list.
 */
export function nodesFor(site: Site, { pageUrl, node }: Config): [urls: string[], racing: number] {
  const routes = [firstMatch(site, canonicalUrl(pageUrl) ?? ""), ...site.routes];
  const sets = routes.map((route) => route?.nodes.filter((name) => /^https?:/i.test(name)) ?? []);
  const raced = sets.find((set) => set.length > 0) ?? site.nodes;
  // Only the first few are raced, so over a long list visitors spread.
  const first = Math.floor(Math.random() * raced.length);
  const urls = [...raced.slice(first), ...raced, ...site.nodes, node].map((url) => url.replace(/\/+$/, ""));
  return [[...new Set(urls)].filter(Boolean), raced.length];
}
