import { within } from "./async.ts";
import type { Notice } from "./protocol.ts";

/** A live engine. */
export interface Engine {
  id: string;
  /** Aborted when its tab goes. */
  alive: AbortSignal;
}

/** One context's line to the site's engine, whichever tab has it. */
export class Bus {
  readonly name: string;
  readonly #channel: BroadcastChannel;
  readonly #listeners = new Set<(notice: Notice) => void>();
  #engine: Engine | undefined;
  #failed = false;

  constructor(name: string) {
    this.name = name;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = (event: MessageEvent<Notice>) => this.#hear(event.data);
    this.#channel.postMessage({ type: "ping" } satisfies Notice);
  }

  /** Tells everybody, this context's listeners included. */
  post(notice: Notice): void {
    this.#channel.postMessage(notice);
    this.#hear(notice);
  }

  listen(listener: (notice: Notice) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Resolves to the first value that `pick` makes of a notice, or in time to undefined. */
  async next<T>(ms: number, pick: (notice: Notice) => T | undefined): Promise<T | undefined> {
    let stop = (): void => {};
    const picked = new Promise<T>((resolve) => {
      stop = this.listen((notice) => {
        const value = pick(notice);
        if (value !== undefined) resolve(value);
      });
    });
    return await within(ms, picked).finally(stop);
  }

  /** Waits for an engine, unless one is known not to be coming. */
  async engine(ms: number): Promise<Engine | undefined> {
    if (!this.#engine && !this.#failed) {
      await this.next(ms, ({ type }) => type === "engine" || type === "failed" || undefined);
    }
    return this.#engine;
  }

  /** Forgets that an engine failed to start: another page may do better. */
  retry(): void {
    this.#failed = false;
  }

  close(): void {
    this.#channel.close();
  }

  #hear(notice: Notice): void {
    if (notice.type === "failed") this.#failed = true;
    if (notice.type === "engine" && notice.id !== this.#engine?.id) this.#watch(notice.id);
    for (const listener of this.#listeners) listener(notice);
  }

  // An engine holds a lock named after it, which the browser frees when it goes.
  #watch(id: string): void {
    const controller = new AbortController();
    this.#engine = { id, alive: controller.signal };
    this.#failed = false;
    void navigator.locks?.request(`${this.name}/${id}`, { mode: "shared" }, () => {
      if (this.#engine?.id === id) this.#engine = undefined;
      controller.abort();
    });
  }
}
