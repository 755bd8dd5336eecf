/** What the engine's worker and the tab that hosts it say to each other. */

import type { Bytes } from "./protocol.ts";

export interface Boot {
  bus: string;
  site: string;
  /** The site file's name for error messages, its bytes, and a URL at the origin. */
  siteName: string;
  siteFile: Bytes;
  originUrl: string;
  pageUrl: string;
  nodes: string[];
  wasm: { url: string; integrity: string };
  cacheBytes: number;
  uploadBytes: number;
  /** False where tabs cannot share an engine, and so must not share a store. */
  persistent: boolean;
}

export type ToWorker =
  | { type: "boot"; boot: Boot }
  | { type: "allowed"; direct: boolean; uploads: boolean }
  | { type: "signal"; peer: string; payload: string; offer: boolean }
  | { type: "accept"; peer: string; port: MessagePort };

export type ToHost =
  | { type: "failed"; reason: string }
  | { type: "attached"; url: string; stunPort: number }
  | { type: "connect"; peer: string; port: MessagePort }
  | { type: "signalled"; peer: string; payload: string }
  | { type: "refused"; peer: string };

/** On a data channel's port: a packet either way, or a word on the channel. */
export type PortMessage = Bytes | "open" | "sent" | "close";

/** As link.MaxPacket. */
export const maxPacket = (1 << 20) + 16;
