const askMs = 5000;
/** The two local clocks may part by this much before the time is asked for again. */
const driftMs = 5000;

/**
 * The site's time. A visitor's own clock may be wrong by years, so it only measures
 * how long ago the site was asked: one of its listed nodes, or else its origin.
 */
export class Clock {
  readonly #nodes: string[];
  readonly #originUrl: string;
  #told = { time: 0, wall: 0, steady: 0 };
  #nextAsk = 0;

  constructor(nodes: string[], originUrl: string) {
    this.#nodes = nodes;
    this.#originUrl = originUrl;
  }

  /** Rejects if nobody tells the time. */
  async set(): Promise<void> {
    const time = await Promise.any(this.#nodes.slice(0, 3).map(fromNode)).catch(() => fromOrigin(this.#originUrl));
    this.#told = { time, wall: Date.now(), steady: performance.now() };
  }

  now(): number {
    // The steady clock stops while the machine sleeps, and the wall clock can be
    // set back. Whichever has run further errs toward expiry.
    const wall = Date.now() - this.#told.wall;
    const steady = performance.now() - this.#told.steady;
    if (Math.abs(wall - steady) > driftMs && performance.now() > this.#nextAsk) {
      this.#nextAsk = performance.now() + 2 * askMs;
      this.set().catch(() => {});
    }
    return this.#told.time + Math.max(wall, steady);
  }
}

async function fromNode(node: string): Promise<number> {
  const response = await fetch(`${node}/time`, {
    cache: "no-store",
    credentials: "omit",
    signal: AbortSignal.timeout(askMs),
  });
  return valid(response.ok ? Number(await response.text()) : 0);
}

async function fromOrigin(url: string): Promise<number> {
  const { headers } = await fetch(url, {
    method: "HEAD",
    cache: "no-store",
    redirect: "manual",
    signal: AbortSignal.timeout(askMs),
  });
  // Date is rounded down to the second, and a CDN's is as old as its copy.
  return valid(Date.parse(headers.get("date") ?? "") + 1000 * (1 + (Number(headers.get("age")) || 0)));
}

function valid(time: number): number {
  if (time > 0) return time;
  throw new Error("no time was given");
}
