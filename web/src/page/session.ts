import type { StartOptions } from "../front/options.ts";
import { deferred, messageOf, within } from "../shared/async.ts";
import type { Outcome, Script, Stats, ToTab, ToWorker } from "../shared/protocol.ts";
import { type Consent, hasWebRtc } from "./consent.ts";
import { Line, type Owner } from "./line.ts";
import { loadModule } from "./modules.ts";
import { loadReport } from "./observe.ts";
import { cacheBytes, type Options, uploadBytes } from "./options.ts";
import { Pool } from "./pool.ts";
import { trusted } from "./service-worker.ts";
import { nodesOf, type SiteFile } from "./site-file.ts";

const statsMs = 2000;
/** Chromium allows a page 500 connections, and counts closed ones until it has collected them. */
const restMs = 30_000;

/** What a session needs of its page. */
export interface Page {
  options: Options;
  file: SiteFile;
  consent: Consent;
  loaded: Promise<void>;
  /** Set if a service worker saw the page's markup load. */
  wasControlled: boolean;
  fetch: typeof fetch;
  warn(message: string): void;
  onOutcome(outcome: Outcome): void;
  onNode(url: string | null): void;
}

/** All that a page has open while it is shown: its line to the reader, its data channels, and perhaps the engine. */
export class Session implements Owner {
  readonly #page: Page;
  readonly #pool = new Pool(
    (message, transfer) => this.line.tell(message, transfer),
    () => this.#rest(),
  );
  readonly #attached = deferred<boolean>();
  readonly #awaitingStats: ((stats: Stats) => void)[] = [];
  readonly serviceWorker: string | undefined;
  readonly warn: (message: string) => void;
  readonly line: Line;

  constructor(page: Page) {
    this.#page = page;
    this.serviceWorker = page.options.serviceWorker;
    this.warn = page.warn;
    if (FRONT) {
      // A start page calls its neighbours before the node has said anything.
      const { starting } = page.options as StartOptions;
      if (starting) this.#pool.useServers(location.href, starting.stunPort, page.file.turn);
    }
    this.line = new Line(this, page.loaded);
    void this.line.opened.then(() => this.line.connected || this.#attached.resolve(false));
    if (!hasWebRtc()) page.warn("this browser has no WebRTC, so nodes serve it");
  }

  /** Resolves to whether a node was reached, once the service worker has the page. */
  async ready(): Promise<boolean> {
    await this.line.controlled;
    return this.#attached.promise;
  }

  async stats(): Promise<Stats | undefined> {
    if (!this.line.connected) return undefined;
    this.line.tell({ type: "stats" });
    return within(statsMs, new Promise((resolve) => this.#awaitingStats.push(resolve)));
  }

  consentChanged(): void {
    const { allowed } = this.#page.consent;
    this.#pool.allow(allowed.direct);
    this.line.tell({ type: "allowed", allowed });
  }

  close(): void {
    this.line.close();
    this.#pool.allow(false);
  }

  nodes(): string[] {
    return nodesOf(this.#page.options, this.#page.file);
  }

  hello(): ToWorker {
    const { options, file, consent } = this.#page;
    const config = {
      siteFile: file.text,
      originUrl: file.url ?? location.href,
      pageUrl: location.href,
      node: this.nodes()[0] ?? "",
      cacheBytes: cacheBytes(options),
      uploadBytes: uploadBytes(options),
    };
    return {
      type: "hello",
      config,
      allowed: consent.allowed,
      ...(FRONT && { starting: (options as StartOptions).starting }),
    };
  }

  connected(): void {
    // The channels were the last reader's.
    this.#pool.allow(false);
    this.consentChanged();
    void this.#page.loaded.then(() => this.line.tell(loadReport(this.#page.wasControlled)));
  }

  hear(message: ToTab, port: MessagePort | undefined): void {
    const page = this.#page;
    const pool = this.#pool;
    if (message.type === "outcome") page.onOutcome(message.outcome);
    if (message.type === "warning") page.warn(message.message);
    if (message.type === "stats") for (const resolve of this.#awaitingStats.splice(0)) resolve(message.stats);
    if (message.type === "connect") pool.connect(message.peer, message.port);
    if (message.type === "signalled") void pool.signalled(message.peer, message.payload, message.hosts);
    if (message.type === "refused") pool.refused(message.peer);
    if (message.type === "engine" && port) void this.#callEngine(message.script, message.call, port);
    if (message.type !== "state") return;
    if (message.node) pool.useServers(message.node, message.stunPort, page.file.turn);
    if (message.settled) this.#attached.resolve(message.node !== null);
    page.onNode(message.node);
  }

  /** Withdraws from other browsers for a while, as no more of them could connect. */
  #rest(): void {
    this.line.tell({ type: "allowed", allowed: { direct: false, uploads: false } });
    setTimeout(() => this.line.closed.aborted || this.consentChanged(), restMs);
  }

  async #callEngine(script: Script, call: unknown, port: MessagePort): Promise<void> {
    const nodes = this.nodes();
    const failed = (message: string): void => {
      this.warn(message);
      this.#attached.resolve(false);
    };
    try {
      const { serve } = await loadModule<typeof import("../engine/host.ts")>(script, nodes);
      serve({ ...this.#page, nodes, trusted, failed, closed: this.line.closed }, call, port);
    } catch (error) {
      failed(messageOf(error));
      port.postMessage({ error: "no-engine" });
    }
  }
}
