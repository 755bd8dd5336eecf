import { deferred, messageOf, nothing, within } from "../shared/async.ts";
import { pingMs, restartChannel, type Script, type ToReader, type ToTab, type ToWorker } from "../shared/protocol.ts";
import { loadModule } from "./modules.ts";
import { register, standDown, takeOver, upgrade } from "./service-worker.ts";

/** Set by the build. */
declare const STANDALONE: Script;

/** How long a service worker has to show that it has the reader: the shim's own, and one that may be anybody's. */
const ownWorkerMs = 2000;
const otherWorkerMs = 300;
const standDownMs = 100;

type Standalone = typeof import("../standalone.ts");
type Reader = ServiceWorker | Standalone;

/** What the line needs of its page. */
export interface Owner {
  serviceWorker: string | undefined;
  nodes(): string[];
  hello(): ToWorker;
  /** Called each time a reader takes the page. */
  connected(): void;
  hear(message: ToTab, port: MessagePort | undefined): void;
  warn(message: string): void;
}

/**
 * A page's line to the reader. That is in the service worker, or else in the page. A closed
 * line holds nothing that would keep its page out of the back/forward cache.
 */
export class Line {
  readonly #owner: Owner;
  readonly #closing = new AbortController();
  readonly #restarts = new BroadcastChannel(restartChannel);
  readonly #ticking = setInterval(() => this.#tick(), 1.5 * pingMs);
  #reader: Reader | undefined;
  #standalone: Standalone | undefined;
  #port: MessagePort | undefined;
  #run = "";
  /** Resolves when a reader has answered, or none will. */
  readonly opened: Promise<void>;
  /** Resolves when the service worker has the page, or will not. */
  readonly controlled: Promise<unknown>;

  /** A page that has a worker already registers it again only after `loaded`. */
  constructor(owner: Owner, loaded: Promise<void>) {
    this.#owner = owner;
    const container = navigator.serviceWorker;
    const url = owner.serviceWorker;
    const registering = url ? Promise.resolve(container?.controller && loaded).then(() => register(url)) : undefined;
    this.controlled = Promise.resolve(registering)
      .then(() => (url ? takeOver(url) : undefined))
      .catch((error: unknown) =>
        owner.warn(`there is no service worker, so only crowdcache.fetch uses the swarm: ${messageOf(error)}`),
      );
    this.opened = this.#open(registering?.catch(nothing)).catch((error: unknown) =>
      owner.warn(`${messageOf(error)}; the origin serves`),
    );

    const follow = (): void => {
      if (container.controller && container.controller !== this.#reader) void this.#greet(container.controller);
    };
    container?.addEventListener("controllerchange", follow, { signal: this.#closing.signal });
    this.#restarts.onmessage = ({ data: run }) => {
      if (run !== this.#run && !this.standalone) this.renew();
    };
  }

  get connected(): boolean {
    return this.#reader !== undefined;
  }

  /** The reader, if it is in the page. */
  get standalone(): Standalone | undefined {
    return this.#reader === this.#standalone ? this.#standalone : undefined;
  }

  /** Aborted when the line is closed. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  readonly tell = (message: ToReader, transfer: Transferable[] = []): void =>
    this.#port?.postMessage(message, transfer);

  /** Says hello again, with what has changed. */
  renew(): void {
    if (this.#reader) void this.#greet(this.#reader);
  }

  close(): void {
    this.#closing.abort();
    this.#restarts.close();
    clearInterval(this.#ticking);
    hangUp(this.#port);
    post(this.#standalone, { type: "off" });
    this.#reader = undefined;
  }

  async #open(registering: Promise<ServiceWorkerRegistration | undefined> | undefined): Promise<void> {
    const controller = navigator.serviceWorker?.controller;
    const registration = controller ? undefined : await registering;
    const worker = controller ?? registration?.active ?? registration?.waiting ?? registration?.installing;
    if (worker) {
      const answered = this.#greet(worker);
      if (!(await within(standDownMs, answered))) standDown();
      if (await within(registering ? ownWorkerMs : otherWorkerMs, answered)) return;
      registering?.then((found) => found && upgrade(found)).catch(nothing);
    }

    this.#standalone = await loadModule<Standalone>(STANDALONE, this.#owner.nodes());
    if (!this.#reader && !this.closed.aborted) await this.#greet(this.#standalone);
  }

  /** Resolves if the worker answers. A service worker that does, however late, replaces the page's own. */
  #greet(worker: Reader): Promise<true> {
    const { port1, port2 } = new MessageChannel();
    const answered = deferred<true>();
    port1.onmessage = ({ data, ports: [port] }: MessageEvent<ToTab>) => {
      if (data.type === "ping") this.#tick();
      if (data.type === "dropped") this.renew();
      if (data.type !== "taken") return this.#owner.hear(data, port);
      answered.resolve(true);
      const outranked = worker === this.#standalone && this.#reader !== undefined && this.#reader !== worker;
      if (this.closed.aborted || outranked) return hangUp(port1);
      if (worker !== this.#standalone) post(this.#standalone, { type: "off" });
      hangUp(this.#port);
      [this.#reader, this.#port, this.#run] = [worker, port1, data.run];
      this.#owner.connected();
    };
    post(worker, this.#owner.hello(), [port2]);
    return answered.promise;
  }

  /** Only an event keeps a service worker running, or starts it again. */
  #tick(): void {
    this.tell({ type: "pong" });
    post(this.#reader, { type: "tick" });
  }
}

function post(worker: Reader | undefined, message: ToWorker, transfer: Transferable[] = []): void {
  worker?.postMessage({ crowdcache: message }, transfer);
}

function hangUp(port: MessagePort | undefined): void {
  port?.postMessage({ type: "bye" } satisfies ToReader);
  port?.close();
}
