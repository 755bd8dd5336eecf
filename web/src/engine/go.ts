/** Both directions of the boundary with the Go code in wasm/. */

import "go-wasm-exec";
import type { Asked, Bytes, Head, Pairs, Source } from "../shared/protocol.ts";
import type { Blobs } from "./blobs.ts";

/** Carries packets in order. Both methods reject once it is closed. */
export interface Conn {
  send(packet: Bytes): Promise<void>;
  receive(): Promise<Bytes>;
  close(): void;
}

export interface Fetch {
  method: string;
  url: string;
  headers: Pairs;
  body: Bytes;
}

export interface Fetched extends Head {
  read(): Promise<Bytes | undefined>;
}

/** What Go calls: visitor.Platform. A method that does not return a promise must not throw. */
export interface Platform {
  now(): number;
  warn(message: string): void;
  count(source: Source, bytes: number): void;
  fetch(shared: Fetch, asked: Asked, signal: AbortSignal): Promise<Fetched>;
  dial(url: string, signal: AbortSignal): Promise<Conn>;
  attached(url: string, stunPort: number): void;
  direct(): boolean;
  connect(peer: string, signal: AbortSignal): Promise<Conn>;
  signalled(peer: string, payload: string): void;
  uploads(): boolean;
  spend(bytes: number): boolean;
  seal(to: Bytes, message: Bytes): Promise<Bytes>;
}

export interface Answer {
  source: Source;
  reason: string;
  cacheStatus: string;
  head?: Head;
}

/** What Go offers. */
export interface Engine {
  ask(id: string, asked: Asked): Promise<Answer>;
  read(id: string): Promise<Bytes | undefined>;
  close(id: string): Promise<void>;
  signal(peer: string, payload: string): Promise<void>;
  accept(peer: string, conn: Conn): Promise<void>;
  uploadsChanged(): Promise<void>;
}

interface Config {
  siteName: string;
  siteFile: Bytes;
  pageUrl: string;
  nodes: string[];
  blobs: Blobs;
  cacheBytes: number;
}

type Start = (config: Config, platform: Platform) => Promise<Engine>;

declare const crowdcacheStart: Start;
declare class Go {
  importObject: WebAssembly.Imports;
  run(instance: WebAssembly.Instance): Promise<void>;
}

/** Loads the Go program. `exited` is called if it ever stops. */
export async function load(url: string, integrity: string, exited: () => void): Promise<Start> {
  const go = new Go();
  const { instance } = await WebAssembly.instantiateStreaming(
    fetch(url, { integrity, credentials: "omit" }),
    go.importObject,
  );
  go.run(instance).then(exited, exited); // main has set crowdcacheStart when this returns.
  return crowdcacheStart;
}
