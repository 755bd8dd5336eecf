import type { Binary, Bytes } from "../format/bytes.ts";
import type { Given } from "../format/codec.ts";
import { decode, encode, type Message, type Outgoing, type Type } from "../format/wire.ts";
import {
  clock,
  config,
  firstPage,
  mesh,
  meter,
  neighbours,
  pages,
  purges,
  reports,
  site,
  tabs,
  uploads,
} from "../reader/parts.ts";
import { deferred, messageOf, nothing, Semaphore, sleep, within } from "../shared/async.ts";
import { type Opening, socketTo } from "./conns.ts";
import { failure, Link, type Next, type Reply } from "./link.ts";
import { nodesFor } from "./node-urls.ts";

/** How often a node is asked whether it is there, and how long it has to say so or to accept a connection. */
const heartbeatMs = 20_000;
const timeoutMs = 5000;
/** A node forgets a holder in 10 minutes, so this many heartbeats make a renewal. */
const beatsPerRenewal = 10;
const minBackoffMs = 500;
const maxBackoffMs = 30_000;
const maxLearned = 16;
/** The most nodes that are dialled at once to find the nearest. */
const maxRacing = 8;

/** The node that this browser is attached to, which walks the DHT for it. */
export class Node {
  readonly #tried = deferred();
  /** A node handles requests side by side, so hellos take turns. */
  readonly #greeting = new Semaphore(1);
  #link: Link | undefined;
  #learned: string[] = [];
  #doubt = deferred();
  #stopped = false;
  url: string | null = null;
  stunPort = 0;
  /** Set if the node knows compressed chunks. */
  inflates = false;
  /** Set once the first attempt to attach has had a result. */
  settled = false;

  get tried(): Promise<void> {
    return this.#tried.promise;
  }

  /** Stays attached until it is stopped. Nothing is asked of a node before `prepared` resolves. */
  async run(prepared: Promise<unknown>): Promise<void> {
    for (let backoffMs = minBackoffMs; !this.#stopped; backoffMs = Math.min(2 * backoffMs, maxBackoffMs)) {
      const dialled = await this.#dialAny();
      await prepared;
      if (dialled && !clock.known) await clock.ask();
      const began = performance.now();
      if (dialled) await this.#attach(...dialled);
      else reports.warn("no node answers, or the CSP's connect-src blocks it");
      this.#settle(null);
      if (performance.now() - began > minBackoffMs) backoffMs = minBackoffMs / 2;
      // A node's browsers all lose it together, and must not all come back together.
      await sleep(2 * Math.random() * backoffMs);
    }
  }

  stop(): void {
    this.#stopped = true;
    this.#link?.close();
  }

  async ask<T>(request: Outgoing | Bytes, silenceMs: number, read: (next: Next) => Promise<T>): Promise<T> {
    // A start page's signals need not wait for the node's welcome.
    await (FRONT && "to" in request ? Promise.race([this.tried, firstPage.linked.promise]) : this.tried);
    const link = this.#link ?? ("to" in request && mesh.toward(request.to?.id));
    if (!link) throw new Error("no-peers");
    return link.ask(request, silenceMs, read).catch((error: unknown) => {
      if (messageOf(error) === failure.silent) this.#doubt.resolve();
      throw error;
    });
  }

  call<T extends Type>(request: Outgoing | Bytes, type: T, silenceMs = timeoutMs): Promise<Message<T>> {
    return this.ask(request, silenceMs, (next) => next([type]));
  }

  /** Sends a request whose failure only costs the swarm a copy. */
  async tell(request: Outgoing | Bytes): Promise<void> {
    await this.call(request, "ack", heartbeatMs).catch(nothing);
  }

  /** Says whether this browser shares, and may name a page that it holds, or seeks neighbours for. */
  greet(about: Given<Message<"hello">>): Promise<Message<"welcome"> | undefined> {
    return this.tried.then(() => this.#link && this.#greet(this.#link, about)).catch(nothing);
  }

  #greet(link: Link, about = {}): Promise<Message<"welcome">> {
    return this.#greeting.run(async () => {
      const hello = {
        type: "hello",
        ...about,
        shares: uploads.shares,
        complaints: neighbours.complaints.splice(0),
        ...(FRONT && { received: meter.take() }),
      } as const;
      const welcome = await link.call(hello, "welcome", timeoutMs);
      this.#learn(welcome.nodes);
      return welcome;
    });
  }

  /**
   * Resolves to the first node to accept. Those of the site file are dialled together, so that is the nearest
   * of them. Each of the others follows as soon as one fails or is slow, so that a dead node costs no timeout.
   */
  async #dialAny(): Promise<[url: string, conn: Opening] | undefined> {
    const [nodeUrls, racing] = nodesFor(site, config);
    const winner = deferred<[string, Opening]>();
    const conns: Opening[] = [];
    const attempts: Promise<unknown>[] = [];
    const dial = async (url: string): Promise<void> => {
      const conn = socketTo(url);
      conns.push(conn);
      if (await conn.opened) winner.resolve([url, conn]);
    };
    const wait = (ms: number): Promise<[string, Opening] | undefined> =>
      within(ms, Promise.race([winner.promise, Promise.allSettled(attempts).then(nothing)]));

    let found: [string, Opening] | undefined;
    for (const url of new Set([...nodeUrls, ...this.#learned])) {
      if (attempts.length >= Math.min(racing || 1, maxRacing))
        found = await wait(Math.min(site.waitMs / 4, minBackoffMs));
      if (found) break;
      attempts.push(dial(url));
    }
    found ??= await wait(timeoutMs);
    for (const conn of conns) if (conn !== found?.[1]) conn.close();
    return found;
  }

  /** Resolves when the node is lost. */
  async #attach(url: string, conn: Opening): Promise<void> {
    const link = new Link(conn, (request, reply) => this.serve(request, reply));
    if (FRONT) {
      this.#link = link;
      firstPage.linked.resolve();
    }
    try {
      const [welcome] = await Promise.all([this.#greet(link), this.#catchUp(link)]);
      this.#link = link;
      this.stunPort = welcome.stunPort;
      this.inflates = welcome.version >= 2;
      this.#settle(url);
      void neighbours.seek(pages.held);
      for (let beat = 0; !this.#stopped; beat++) {
        // A browser has a new ID at each node, so it starts by announcing afresh.
        if (beat % beatsPerRenewal === 0) void uploads.announceAll();
        if (beat % beatsPerRenewal === beatsPerRenewal - 1) await this.#catchUp(link);
        this.#doubt = deferred();
        await within(heartbeatMs, Promise.race([this.#doubt.promise, link.closed]));
        // A worker that has no tab is about to be stopped.
        if (link.open && !tabs.all[0]) continue;
        await this.#greet(link);
        purges.heard();
      }
    } catch {
      // However it ends, the next node is tried.
    }
    this.#link = undefined;
    link.close();
  }

  async #catchUp(link: Link): Promise<void> {
    const heard = link.call(purges.request(), "purges", timeoutMs).then((reply) => purges.hear(reply, true));
    await within(timeoutMs, heard.catch(nothing));
  }

  #settle(url: string | null): void {
    this.url = url;
    this.settled = true;
    this.#tried.resolve();
    reports.changed();
  }

  /** The latest news comes first. The rest is kept in case the node knows little. */
  #learn(urls: string[]): void {
    this.#learned = [...new Set([...urls, ...this.#learned])].slice(0, maxLearned);
  }

  /** Answers the node, or a request that has been relayed. */
  async serve(request: Message, reply: Reply): Promise<void> {
    const relayed = request.type === "relay" ? decode(request.message) : undefined;
    if (request.type === "relay" && relayed?.type === "requestChunk") {
      // A node that knows no compression would drop the compressed bytes.
      return uploads.serve(request.from.id, { ...relayed, deflate: relayed.deflate && this.inflates }, reply);
    }
    if (request.type === "relay" && relayed?.type === "signal") neighbours.signalled(request.from, relayed.payload);
    else if (request.type === "welcome") this.#learn(request.nodes);
    else if (request.type === "purges") await purges.hear(request, false);
    else throw new Error("unsupported");
    await reply({ type: "ack" });
  }
}

/** Wraps a request for another peer, to which the node passes it. */
export function relay({ id, browser }: { id: Binary; browser: boolean }, request: Outgoing): Outgoing {
  return { type: "relay", to: { id, browser }, message: encode(request) };
}
