import type { Site } from "../format/site.ts";
import { within } from "../shared/async.ts";

/** A little of a wait is left for the work of giving up. */
const margin = 0.98;
/** This browser gives up sooner still, by this share of waitMs. So browsers do not all turn to the origin together. */
const early = Math.random() / 5;

/** How long a request may still wait for the swarm before the origin is asked. */
export class Wait {
  readonly #site: Site;
  readonly #start: number;
  #ms: number;

  constructor(site: Site, waitedMs = 0) {
    this.#site = site;
    this.#start = performance.now() - waitedMs - early * site.waitMs;
    this.#ms = site.waitMs;
  }

  get left(): number {
    return this.#start + margin * this.#ms - performance.now();
  }

  /** Moves the limit out, now that somebody is known to be fetching the same key. */
  extend(): void {
    this.#ms = Math.max(this.#site.waitMs, this.#site.leaseWaitMs);
  }

  /** Resolves to undefined if the time is up first. */
  for<T>(promise: Promise<T>): Promise<T | undefined> {
    return within(this.left, promise);
  }
}
