import type { Binary } from "../format/bytes.ts";
import { fresh } from "../format/fmd.ts";
import { browserAt, decode, type Message } from "../format/wire.ts";
import { clock, copies, neighbours, node, purges, site, uploads } from "../reader/parts.ts";
import { Table } from "../shared/table.ts";
import type { Found } from "./download.ts";
import type { Link, Reply } from "./link.ts";
import type { Wanted } from "./search.ts";

/** How many channels beyond its own a browser's search goes. */
const maxHops = 6;
/** How long the way to a browser is remembered, and a search. */
const rememberMs = 60_000;
/** The most requests that are passed on at once. It also ends any loop. */
const maxPassing = 32;

/** Stands in for the node while there is none. Neighbours search for each other, introduce each other, and relay. */
export class Mesh {
  /** For a browser that is no neighbour, the neighbour that leads to it. */
  readonly #routes = new Table<Binary>();
  readonly #searches = new Table<true>();
  #passing = 0;

  /** Resolves to the first checked FMD that any browser within reach has, with that browser as its holder. */
  find(want: Wanted, hops = maxHops, search = Math.floor(Math.random() * 1e15), asker?: Binary): Promise<Found> {
    const ask = async (link: Link, id: Binary): Promise<Found> => {
      const { listing } = await link.call({ type: "requestFmd", want, hops, search }, "replyFmd", site.waitMs / 2);
      const { fmd, holders } = listing;
      const holder = holders[0]?.id ?? id;
      const plausible = fmd?.signer && fmd.key === want.key && fresh(fmd, clock.now()) && !purges.doubts(fmd);
      if (!plausible || !(await copies.genuine(fmd))) throw new Error("unknown");
      this.#routes.set(holder, id, rememberMs);
      return { fmd, holders: [browserAt(holder)], first: [] };
    };
    const others = purges.caughtUp && !this.#searches.get(`${search}`) ? neighbours.open : [];
    this.#searches.set(`${search}`, true, rememberMs);
    return Promise.any(others.flatMap(({ id, link }) => (id === asker ? [] : ask(link, id))));
  }

  /** Resolves to the neighbours of a neighbour. */
  introductions(): Promise<Binary[]> {
    return Promise.any(
      neighbours.open.map(async ({ id, link }) => {
        const welcome = await link.call({ type: "hello" }, "welcome", site.waitMs / 2);
        for (const other of welcome.neighbours) this.#routes.set(other, id, rememberMs);
        return welcome.neighbours;
      }),
    ).catch(() => []);
  }

  /** Returns the link on which to relay a request to a browser. */
  toward(id: Binary | undefined): Link | undefined {
    return neighbours.linkTo(this.#routes.get(id ?? ""));
  }

  /** Answers what a neighbour would have asked of its node. */
  async serve(asker: Binary, request: Message, reply: Reply): Promise<void> {
    if (node.url || this.#passing >= maxPassing) throw new Error("unknown");
    this.#passing++;
    await this.#serve(asker, request, reply).finally(() => this.#passing--);
  }

  async #serve(asker: Binary, request: Message, reply: Reply): Promise<void> {
    if (request.type === "relay") return this.#relay(asker, request, reply);
    if (request.type === "hello")
      return reply({ type: "welcome", neighbours: neighbours.open.flatMap(({ id }) => (id === asker ? [] : id)) });
    if (request.type !== "requestFmd" || !request.hops) throw new Error("unknown");
    const { want, hops, search } = request;
    return reply({ type: "replyFmd", listing: await this.find(want, Math.min(hops, maxHops) - 1, search, asker) });
  }

  /** No browser knows its own name among its neighbours. So the first to relay a request adds its sender, and the last removes its receiver. */
  async #relay(asker: Binary, request: Message<"relay">, reply: Reply): Promise<void> {
    const { to, message } = request;
    const from = browserAt(request.from.id || asker);
    this.#routes.set(from.id, asker, rememberMs);
    if (!to.id) return node.serve({ ...request, from }, reply);

    const last = neighbours.linkTo(to.id);
    const link = last ?? this.toward(to.id);
    const relayed = decode(message);
    if (!link) throw new Error("unknown");
    await link.ask({ type: "relay", from, to: last ? undefined : to, message }, site.waitMs / 2, async (next) => {
      if (relayed?.type !== "requestChunk") return reply(await next(["ack"]));
      for (const _ of relayed.ids) {
        const { data, deflated } = await next(["replyChunk"]);
        await uploads.sendChunk(data, deflated, reply);
      }
    });
  }
}
