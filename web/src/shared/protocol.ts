/**
 * What a page and the reader say to each other.
 *
 * After an upgrade, old and new pages and workers run side by side. Change these
 * messages only by adding to them.
 */

import type { Binary, Bytes } from "../format/bytes.ts";
import type { Pairs } from "../format/digest.ts";

/** Where a body came from: this browser, another, a Go node, or the origin. */
export type Source = "local" | "peer" | "node" | "origin";

/** Totals for all the site's tabs, since the reader started. */
export interface Stats {
  /** Body bytes by where they came from, and the bytes sent to others. */
  bytes: Record<Source | "uploaded", number>;
  /** The URL of the node attached to, if any. */
  node: string | null;
  /** Open data channels to other browsers. */
  channels: number;
}

export const noBytes = (): Stats["bytes"] => ({ local: 0, peer: 0, node: 0, origin: 0, uploaded: 0 });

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
  /** Set if it is for a file that a page's markup uses. */
  embedded?: boolean;
  sendsCookies: boolean;
  cookiesKnown: boolean;
}

/** What a reader needs to start. The service worker keeps the latest, and starts from it with no page. */
export interface Config {
  siteFile: string;
  /** A URL at the origin that tells the time. */
  originUrl: string;
  pageUrl: string;
  /** The node that served the tag, or "". */
  node: string;
  cacheBytes: number;
  uploadBytes: number;
}

/** What a visitor's consent and connection allow. */
export interface Allowed {
  direct: boolean;
  uploads: boolean;
}

/** Where a script is on a node, and its digest. */
export interface Script {
  path: string;
  integrity: string;
}

/** What a page gives the engine's script, which may be of another release. */
export interface EnginePage {
  file: { text: string; url: string | undefined };
  /** The nodes that may serve the Go module. The reader has a route for the first one's. */
  nodes: string[];
  consent: { allowed: Allowed };
  fetch: typeof fetch;
  trusted(url: string): string;
  warn(message: string): void;
  /** Warns, and has `ready` resolve to false. */
  failed(message: string): void;
  /** Aborted when the engine is to end. */
  closed: AbortSignal;
}

export interface Hello {
  type: "hello";
  config: Config;
  allowed: Allowed;
  /** Set by a start page, which is about to fetch the real one. */
  starting?: Starting | undefined;
}

/** Posted to the worker itself, which wakes it, as the member `crowdcache` of an object. A hello comes with the tab's port. */
export type ToWorker = Hello | { type: "tick" } | { type: "off" };

/** On a tab's port. */
export type ToReader =
  | { type: "allowed"; allowed: Allowed }
  /** What the page used up to its load event, what blocks rendering first. */
  | { type: "loaded"; url: string; used: string[]; controlled: boolean; ageMs: number }
  | { type: "hover"; url: string }
  | { type: "signal"; peer: Binary; payload: string; offer: boolean }
  | { type: "accept"; peer: Binary; port: MessagePort }
  /** A request is about to come that has waited for the reader to start. */
  | { type: "waited"; url: string; ms: number }
  /** A request that may have been a write is over. */
  | { type: "sent"; method: string; url: string }
  | { type: "stats" }
  | { type: "pong" }
  | { type: "bye" };

export type ToTab =
  /** `run` names this run of the worker. */
  | { type: "taken"; run: string }
  /** `settled` is set once the first attempt to reach a node is over. */
  | { type: "state"; node: string | null; stunPort: number; settled: boolean }
  | { type: "outcome"; outcome: Outcome }
  | { type: "warning"; message: string }
  | { type: "stats"; stats: Stats }
  | { type: "connect"; peer: Binary; port: MessagePort }
  /** Only the tab that `hosts` takes offers. */
  | { type: "signalled"; peer: Binary; payload: string; hosts: boolean }
  | { type: "refused"; peer: Binary }
  /** A call for the engine of the reader's release. It comes with a port for its result. */
  | { type: "engine"; script: Script; call: unknown }
  | { type: "ping" }
  /** The tab has missed its pings, and must say hello again. */
  | { type: "dropped" };

/** On a data channel's port: a packet either way, or a word on the channel. */
export type ChannelMessage = Bytes | "open" | "sent" | "close";

/** A service worker that starts again names its new run here. It has lost the ports of the last. */
export const restartChannel = "crowdcache/2";

/** How often the reader pings its tabs. Their answers keep a service worker running. */
export const pingMs = 10_000;

/** The route that every site has besides its own. By it visitors share the engine's module, pinned. */
export const engineRoute = (node: string): object => ({ match: `${node}/v/*/engine.wasm` });

declare global {
  /** Set by the build for the scripts of a node that stands in front. Other sites' visitors do not pay for that code. */
  const FRONT: boolean;
  /** Set for the reader that runs in a page, and not in a service worker. */
  const IN_PAGE: boolean;
}

/** Where a node that stands in front of a site is. */
export const frontNode = (): string => `${self.origin}/_crowdcache`;

/** What a start page has been told by its node. */
export interface Starting {
  peers: Binary[];
  stunPort: number;
}

/** As link.MaxPacket. */
export const maxPacket = (1 << 20) + 16;
