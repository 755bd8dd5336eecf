import { deferred, messageOf, nothing, within } from "../shared/async.ts";
import { pingMs, restartChannel, type ToReader, type ToTab, type ToWorker } from "../shared/protocol.ts";
import { fromAnyNode } from "../shared/release.ts";
import { register, standDown, startWorker, takeOver, upgrade } from "./workers.ts";

/** Set by the build: where this release's reader is on a node, and its digest. */
declare const READER: { path: string; integrity: string };

/** How long a service worker has to show that it has the reader: the shim's own, and one that may be anybody's. */
const [ownWorkerMs, otherWorkerMs] = [2000, 300];
const standDownMs = 100;

export type AnyWorker = Worker | ServiceWorker;

/** What the line needs of its page. */
export interface Owner {
  serviceWorker: string | undefined;
  nodes(): string[];
  hello(): ToWorker;
  /** Called each time a reader takes the page. */
  connected(): void;
  hear(message: ToTab): void;
  warn(message: string): void;
}

/**
 * A page's line to the reader. That is in the service worker, or else in a dedicated one. A closed
 * line holds nothing that would keep its page out of the back/forward cache.
 */
export class Line {
  readonly #owner: Owner;
  readonly #closing = new AbortController();
  readonly #restarts = new BroadcastChannel(restartChannel);
  readonly #ticking = setInterval(() => this.#tick(), 1.5 * pingMs);
  #worker: AnyWorker | undefined;
  #dedicated: Worker | undefined;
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
      if (container.controller && container.controller !== this.#worker) void this.#greet(container.controller);
    };
    container?.addEventListener("controllerchange", follow, { signal: this.#closing.signal });
    this.onRestart((run) => {
      if (run !== this.#run && this.#worker && this.#worker !== this.#dedicated) void this.#greet(this.#worker);
    }, this.#closing.signal);
  }

  get worker(): AnyWorker | undefined {
    return this.#worker;
  }

  /** Aborted when the line is closed. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  readonly tell = (message: ToReader, transfer: Transferable[] = []): void =>
    this.#port?.postMessage(message, transfer);

  /** Listens for the name of the service worker's new run, after it has been stopped. */
  onRestart(listener: (run: string) => void, signal: AbortSignal): void {
    this.#restarts.addEventListener("message", ({ data }) => listener(data), { signal });
  }

  /** Says hello again, with what has changed. */
  renew(): void {
    if (this.#worker) void this.#greet(this.#worker);
  }

  close(): void {
    this.#closing.abort();
    this.#restarts.close();
    clearInterval(this.#ticking);
    hangUp(this.#port);
    this.#dedicated?.terminate();
    this.#worker = undefined;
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

    const script = await fromAnyNode(this.#owner.nodes(), READER.path, READER.integrity);
    if (this.#worker || this.closed.aborted) return;
    await new Promise((resolve, reject) => {
      this.#dedicated = startWorker(script, reject);
      void this.#greet(this.#dedicated).then(resolve);
    });
  }

  /** Resolves if the worker answers. A service worker that does, however late, replaces a dedicated one. */
  #greet(worker: AnyWorker): Promise<true> {
    const { port1, port2 } = new MessageChannel();
    const answered = deferred<true>();
    port1.onmessage = ({ data }: MessageEvent<ToTab>) => {
      if (data.type === "ping") this.#tick();
      if (data.type !== "taken") return this.#owner.hear(data);
      answered.resolve(true);
      const outranked = worker === this.#dedicated && this.#worker !== undefined && this.#worker !== worker;
      if (this.closed.aborted || outranked) return hangUp(port1);
      if (worker !== this.#dedicated) post(this.#dedicated, { type: "off" });
      hangUp(this.#port);
      [this.#worker, this.#port, this.#run] = [worker, port1, data.run];
      this.#owner.connected();
    };
    post(worker, this.#owner.hello(), [port2]);
    return answered.promise;
  }

  /** Only an event keeps a service worker running, or starts it again. */
  #tick(): void {
    this.tell({ type: "pong" });
    post(this.#worker, { type: "tick" });
  }
}

export function post(worker: AnyWorker | undefined, message: ToWorker, transfer: Transferable[] = []): void {
  worker?.postMessage({ crowdcache: message }, transfer);
}

function hangUp(port: MessagePort | undefined): void {
  port?.postMessage({ type: "bye" } satisfies ToReader);
  port?.close();
}
