import type { Bytes } from "../format/bytes.ts";
import { decodeFmd, type Fmd, split } from "../format/fmd.ts";
import { maxHandover, maxInline } from "../format/wire.ts";
import type { Query } from "../http/query.ts";
import { nothing, Semaphore } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import { deflated } from "../swarm/chunks.ts";
import type { Lease } from "../swarm/lease.ts";
import type { Parts } from "./parts.ts";

/** How long after a witness was asked for a key it is not asked again without the lease. */
const againMs = 10_000;

/** A response that this browser has fetched, and that looks shareable. */
export interface Fetched {
  query: Query;
  status: number;
  headers: Headers;
  /** When the origin was asked. */
  asked: number;
  lease: Lease | undefined;
}

type Needs = Pick<
  Parts,
  "site" | "config" | "checks" | "clock" | "copies" | "purges" | "node" | "witness" | "uploads" | "engine" | "warn"
>;

/**
 * Gets a miss into the swarm. A witness fetches and publishes it, and this browser holds it too if the
 * bytes agree. What the origin has signed, or a pin proves, the engine publishes from here.
 */
export class Publisher {
  readonly #parts: Needs;
  readonly #commissioned = new Table<true>();
  readonly #handingOver = new Semaphore(4);

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** Has a witness fetch what this browser cannot: the whole of a range's body, or what a page may not read. */
  async commission(query: Query, lease: Lease | undefined): Promise<void> {
    const wanted = query.asked.method !== "HEAD" && (lease || !this.#commissioned.get(query.key));
    if (wanted) this.#commissioned.set(query.key, true, againMs);
    if (wanted && (await this.#parts.witness.ask(query))) lease?.release();
    lease?.pass();
  }

  /** Resolves when the copy is kept, or is left to the engine, or will not be kept. */
  async publish(fetched: Fetched, arriving: Promise<Bytes | undefined>): Promise<void> {
    const { site, witness, uploads } = this.#parts;
    const { query, lease } = fetched;
    // Nobody waits longer for it.
    setTimeout(() => lease?.pass(), site.leaseWaitMs);
    let witnessed: Promise<Fmd | undefined> | undefined;
    const askWitness = (): Promise<Fmd | undefined> => {
      witnessed ??= witness.ask(query).then((fmd) => {
        if (fmd) lease?.release();
        return fmd;
      });
      return witnessed;
    };
    const fromWitness = async (body: Bytes | undefined): Promise<boolean> => {
      const fmd = await askWitness();
      if (body && fmd?.status === fetched.status) await this.adopt(query, fmd, body, fetched.asked);
      return fmd !== undefined;
    };

    // The origin's signature makes a witness needless, unless others are waiting for the engine to load.
    const signed = fetched.headers.has("crowdcache-signature") && uploads.allowed;
    void (signed ? lease?.awaited.then(askWitness) : askWitness());
    const body = await arriving;
    if (!signed && (await fromWitness(body))) return;

    const rest = async (): Promise<void> => {
      const proven = body && (signed || (query.pin && uploads.allowed));
      if (proven && (await this.#throughEngine(fetched, body).catch(nothing))) return;
      await fromWitness(body);
      // After a broken body the next in line fetches again.
      if (body) lease?.pass();
      else lease?.release();
    };
    void rest();
  }

  /** Keeps this browser's own bytes under another peer's checked FMD, if they are its body. */
  async adopt({ route }: Query, fmd: Fmd, body: Bytes, asked = 0): Promise<boolean> {
    const { checks, copies, uploads } = this.#parts;
    if (body.length !== fmd.length || (await checks.hash(body)) !== fmd.digest) return false;
    await copies.keep(fmd, route.serves, split(body), asked);
    void uploads.announce(fmd.key);
    return true;
  }

  /** Resolves to whether the response has been published. */
  async #throughEngine({ query, status, headers, asked, lease }: Fetched, body: Bytes): Promise<boolean> {
    const { config, clock, copies, purges, node, uploads, engine, warn } = this.#parts;
    const { route } = query;
    const answered = clock.now();
    const job = {
      siteFile: config.siteFile,
      request: query.asked,
      status,
      headers: [...headers],
      body,
      asked,
      answered,
    };
    const { fmd: encoded, chunks } = await engine.call("describe", job);
    const fmd = decodeFmd(encoded);
    if (!(await copies.genuine(fmd))) {
      warn(`the origin's signature on ${route.match} does not hold: compare its key and clock with the site's`);
      return false;
    }
    // A purge may have overtaken the fetch.
    if (!(fmd.signer || query.pin) || (await purges.covers({ ...fmd, made: Math.min(fmd.made, asked) }))) return false;
    if (!(await copies.keep(fmd, route.serves, chunks, asked))) return false;

    // Nodes give an inline body out uncounted, so a route that does not reshare has none.
    const inline = route.reshare && body.length <= maxInline && uploads.spend(body.length);
    const listing = { fmd, body: inline ? body : undefined };
    lease?.release(listing);
    await node.tell({ type: "handoverFmd", listing });
    // A node could not tell chunks that only a pin proves from a stranger's rubbish.
    if (inline || !route.reshare || !fmd.signer || body.length > maxHandover) return true;

    const short = await Promise.all(chunks.map((data) => (node.inflates ? deflated(fmd, data) : undefined)));
    for (const message of await engine.call("handOver", { ...job, fmd: encoded, deflated: short })) {
      void this.#handingOver.run(async () => uploads.spend(message.length) && node.tell(message));
    }
    return true;
  }
}
