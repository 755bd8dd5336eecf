import type { Query } from "../http/query.ts";
import type { Source } from "../shared/protocol.ts";

/** How a request is answered. */
export interface Answer {
  source: Source;
  /** Why it goes to the origin, or "". */
  reason: string;
  /** Without one, the caller is to send its own request. */
  response?: Response;
  /** How long ago the copy that answers has expired. */
  staleMs?: number;
  /** Resolves when the response needs the reader no longer. */
  done?: Promise<unknown> | undefined;
  /** Set if the browser's own cache has an outdated response to the caller's request. */
  revalidate?: boolean | undefined;
  /** What to offer to the swarm once the caller's own request is answered. */
  toOffer?: Query;
  /** Resolves to the answer of a stale copy, if one may stand in now that the origin has failed. */
  fallBack?: FallBack;
}

export type FallBack = () => Promise<Answer | undefined>;

export const pass = (reason: string): Answer => ({ source: "origin", reason });
