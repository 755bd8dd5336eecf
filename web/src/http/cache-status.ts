import type { Source } from "../shared/protocol.ts";

/** What the `fwd` parameter says for each reason. For the others it is "bypass". */
const forwarded: [string, RegExp][] = [
  ["miss", /^(no-peers|not-found|untrusted|holders-failed|integrity|timeout|lease-\w+|origin-unreachable)$/],
  ["stale", /^(expired|invalidated|purged)$/],
  ["vary-miss", /^vary$/],
  ["method", /^method$/],
  ["request", /^reload$/],
];

/** Returns an outcome as a member of the Cache-Status field of RFC 9211. */
export function cacheStatus(source: Source, reason: string, staleMs = 0): string {
  if (source === "origin") {
    const [fwd = "bypass"] = forwarded.find(([, reasons]) => reasons.test(reason)) ?? [];
    return `crowdcache; fwd=${fwd}; detail=${reason}`;
  }
  return `crowdcache; hit; detail=${source}${staleMs > 0 ? `; ttl=-${Math.floor(staleMs / 1000) + 1}` : ""}`;
}
