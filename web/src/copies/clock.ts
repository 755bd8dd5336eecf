import { config, site } from "../reader/parts.ts";
import { nothing } from "../shared/async.ts";
import { nodesFor } from "../swarm/node-urls.ts";

const askMs = 5000;
/** The two local clocks may part by this much before the time is asked for again. */
const driftMs = 5000;

/**
 * The site's time. A visitor's own clock may be wrong by years, so it only measures
 * how long ago the site was asked: one of its listed nodes, or else its origin.
 */
export class Clock {
  #told = { time: 0, wall: 0, steady: 0 };
  #nextAsk = 0;

  get known(): boolean {
    return this.#told.time > 0;
  }

  set(time: number): void {
    this.#told = { time, wall: Date.now(), steady: performance.now() };
  }

  /** Does nothing if nobody tells the time. */
  async ask(): Promise<void> {
    const time = await Promise.any(nodesFor(site, config)[0].slice(0, 3).map(fromNode))
      .catch(() => fromOrigin(config.originUrl))
      .catch(nothing);
    if (time) this.set(time);
  }

  now(): number {
    // The steady clock stops while the machine sleeps, and the wall clock can be
    // set back. Whichever has run further errs toward expiry.
    const wall = Date.now() - this.#told.wall;
    const steady = performance.now() - this.#told.steady;
    if (this.known && Math.abs(wall - steady) > driftMs && performance.now() > this.#nextAsk) {
      this.#nextAsk = performance.now() + 2 * askMs;
      void this.ask();
    }
    return this.#told.time + Math.max(wall, steady);
  }
}

function get(url: string, method: string): Promise<Response> {
  const signal = AbortSignal.timeout(askMs);
  return fetch(url, { method, cache: "no-store", redirect: "manual", signal });
}

async function fromNode(node: string): Promise<number> {
  const time = Number(await (await get(`${node}/time`, "GET")).text());
  return time > 0 ? time : Promise.reject();
}

async function fromOrigin(url: string): Promise<number> {
  const { headers } = await get(url, "HEAD");
  // Date is rounded down to the second, and a CDN's is as old as its copy.
  return Date.parse(headers.get("date") ?? "") + 1000 * (1 + (Number(headers.get("age")) || 0));
}
