/**
 * What pages and the service worker say to the engine, over BroadcastChannels.
 *
 * After an upgrade, old and new tabs and workers run side by side. Change these
 * messages only by adding to them, or else raise the number in `busName`.
 */

export const busName = (site: string): string => `crowdcache/1/${site}`;

/** Where a body came from: this browser, another, a Go node, or the origin. */
export type Source = "local" | "peer" | "node" | "origin";

export type Pairs = [name: string, value: string][];
export type Bytes = Uint8Array<ArrayBuffer>;

/** Totals for all the site's tabs, since their engine started. */
export interface Stats {
  /** Body bytes by where they came from, and chunk bytes given to others. */
  bytes: Record<Source | "uploaded", number>;
  /** The URL of the node attached to, if any. */
  node: string | null;
  /** Open data channels to other browsers. */
  channels: number;
}

/** How one request was answered. */
export interface Outcome {
  url: string;
  source: Source;
  /** Why it went to the origin, or "". */
  reason: string;
  cacheStatus: string;
}

/** A request, with what only its sender can know. */
export interface Asked {
  method: string;
  url: string;
  headers: Pairs;
  body: Bytes | undefined;
  integrity: string;
  credentials: RequestCredentials;
  referrer: string;
  referrerPolicy: ReferrerPolicy;
  /** The page's origin if the request goes to another, or "". */
  crossOriginFrom: string;
  opaque: boolean;
  navigation: boolean;
  sendsCookies: boolean;
  cookiesKnown: boolean;
  waitedMs: number;
  /** Set if a pass will come by again, through the service worker. */
  controlled: boolean;
}

export interface Head {
  status: number;
  headers: Pairs;
}

/** A route, roughly: it lets through every URL that the route matches, and may let others. */
export interface Sieve {
  /** The URL starts with the first of these, and has the rest in this order. */
  literals: string[];
  post: boolean;
  bypass: boolean;
}

/** What the service worker must know before there is an engine. */
export interface Scope {
  site: string;
  routes: Sieve[];
  waitMs: number;
}

/** The channel on which pages give the service worker its Scope, or null for none. */
export const scopeChannel = "crowdcache/1";

/** To everybody on the bus. */
export type Notice =
  | { type: "ping" }
  | { type: "engine"; id: string; node: string | null; settled: boolean }
  | { type: "failed"; reason: string }
  | { type: "warning"; message: string }
  | { type: "outcome"; outcome: Outcome }
  | { type: "consent"; granted: boolean }
  | { type: "stats"; id: string; stats?: Stats }
  | { type: "request"; id: string; asked: Asked };

/** From the engine, on a channel named by the bus and a request's ID. */
export type Reply =
  | { type: "taken" }
  /** With no head, the asker is to send its own request to the origin. */
  | { type: "answer"; cacheStatus: string; head: Head | undefined }
  | { type: "data"; bytes: Bytes }
  | { type: "paused" }
  | { type: "end" }
  | { type: "error"; message: string }
  /** The engine has dropped the request, and may be asked again. */
  | { type: "lost" };

/** To the engine, on the same channel. */
export type Command = "more" | "cancel";
