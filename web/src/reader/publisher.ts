import type { Bytes } from "../format/bytes.ts";
import { decodeFmd, type Fmd, split } from "../format/fmd.ts";
import type { Query } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import type { Lease } from "../swarm/lease.ts";
import { checks, copies, engine, node, purges, reports, site, uploads, witness } from "./parts.ts";

/** How long after a witness was asked for a key it is not asked again without the lease. */
const againMs = 10_000;

/** A response that this browser has fetched, and that looks shareable. */
export interface Fetched {
  query: Query;
  status: number;
  headers: Headers;
  /** When the origin was asked, and when its header came. */
  asked: number;
  answered: number;
  lease: Lease | undefined;
}

/**
 * Gets a miss into the swarm. A witness fetches and publishes it, and this browser holds it too if the
 * bytes agree. What the origin has signed, or a pin proves, the engine publishes from here.
 */
export class Publisher {
  readonly #commissioned = new Table<true>();

  /** Has a witness fetch what this browser cannot: the whole of a range's body, or what a page may not read. */
  async commission(query: Query, lease: Lease | undefined): Promise<void> {
    const wanted = query.asked.method !== "HEAD" && (lease || !this.#commissioned.get(query.key));
    if (wanted) this.#commissioned.set(query.key, true, againMs);
    if (wanted && (await witness.ask(query))) lease?.release();
    lease?.pass();
  }

  /** Resolves when the copy is kept, or is left to the engine, or will not be kept. */
  async publish(fetched: Fetched, arriving: Promise<Bytes | undefined>): Promise<void> {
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
    if (body.length !== fmd.length || (await checks.hash(body)) !== fmd.digest) return false;
    await copies.keep(fmd, route.serves, split(body), asked);
    void uploads.announce(fmd.key);
    return true;
  }

  /** Resolves to whether the response has been published. */
  async #throughEngine({ query, status, headers, asked, answered, lease }: Fetched, body: Bytes): Promise<boolean> {
    const { route } = query;
    const job = { request: query.asked, status, headers: [...headers], body, asked, answered, deflate: node.inflates };
    const { chunks, inline, handovers, ...built } = await engine.call("publish", job);
    const fmd = decodeFmd(built.fmd);
    if (!(await copies.genuine(fmd))) {
      reports.warn(`the origin's signature on ${route.match} does not hold`);
      return false;
    }
    // A purge may have overtaken the fetch.
    if (!(fmd.signer || query.pin) || (await purges.covers({ ...fmd, made: Math.min(fmd.made, asked) }))) return false;
    if (!(await copies.keep(fmd, route.serves, chunks, asked))) return false;

    const listing = { fmd, body: inline && uploads.spend(body.length) ? body : undefined };
    lease?.release(listing);
    await node.tell({ type: "handoverFmd", listing });
    for (const message of handovers) if (uploads.spend(message.length)) void node.tell(message);
    return true;
  }
}
