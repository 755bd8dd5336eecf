import type { Binary, Bytes } from "../format/bytes.ts";
import { type Fmd, fresh } from "../format/fmd.ts";
import { type Message, maxRun } from "../format/wire.ts";
import { allowance, calm, clock, mesh, node, pages, purges, reports, site, store, tabs } from "../reader/parts.ts";
import { Semaphore, sleep } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import { deflated } from "./chunks.ts";
import { headChunks } from "./download.ts";
import type { Reply } from "./link.ts";
import { exceptLength, maxObjectBytes, maxPageBytes } from "./page-run.ts";

/** How long a reader may pause within one serve. */
const ticketMs = 60_000;
/** How long past its expiry a copy's chunks are still given. A reader can use them only under a fresh FMD of the same body. */
const staleMs = 10 * 60_000;
/** Between two pages there is a moment with no tab, which is no reason to withdraw. */
const betweenPagesMs = 2000;

/** How long past its expiry a copy may stand in for an origin that fails. A key does not show its route. */
const outageMs = (): number => 1000 * Math.max(0, ...site.routes.map((route) => route.staleIfError));

/** Lists this browser as a holder, and serves its copies to others. */
export class Uploads {
  /**
   * A ticket stands for one serve: it lets one reader have as many chunks as the object has, in any
   * number of requests. So neither the count's end nor the FMD's expiry strands a reader halfway.
   */
  readonly #tickets = new Table<number>();
  readonly #admitting = new Semaphore(1);
  readonly #announcing = new Semaphore(4);
  /** Whether the node was last told that this browser uploads. */
  #listed = false;

  /** Whether this browser may give anything to others just now. */
  get allowed(): boolean {
    return tabs.all.some(({ allowed }) => allowed.uploads) && allowance.left > 0;
  }

  /** Whether it is of use as a neighbour. */
  get shares(): boolean {
    return this.allowed && Boolean(tabs.host);
  }

  /** Lists this browser or unlists it, if `allowed` has changed. */
  async review(): Promise<void> {
    if (tabs.all.length === 0) await sleep(betweenPagesMs);
    if (this.allowed === this.#listed) return;
    this.#listed = this.allowed;
    await (this.allowed ? this.announceAll() : node.tell({ type: "announce", gone: true }));
  }

  /** A page's files are left out, as the node knows who holds the page. */
  async announceAll(): Promise<void> {
    this.#listed = this.allowed;
    if (this.allowed) await Promise.all(store.recent.map((key) => pages.uses(key) || this.announce(key)));
  }

  /** Lists this browser as a holder of a key, if it is one. */
  async announce(key: Binary): Promise<void> {
    await this.#announcing.run(async () => {
      await calm.reached;
      const fmd = await this.#offer(key, outageMs(), true);
      if (fmd) await node.tell({ type: "handoverFmd", listing: { fmd } });
    });
  }

  /** Takes bytes that are about to be sent from the allowance, if it has them. */
  spend(bytes: number): boolean {
    const fits = this.allowed && allowance.spend(bytes);
    if (fits) reports.count("uploaded", bytes);
    if (!this.allowed) void this.review();
    return fits;
  }

  /** Answers another peer, over a channel or through the node. */
  async serve(reader: Binary, request: Message, reply: Reply): Promise<void> {
    if (request.type === "requestChunk") return this.#serveChunks(reader, request, reply);
    if (request.type === "requestPage") return this.#servePage(reader, request, reply);
    const fmd =
      request.type === "requestFmd" &&
      (await this.#offer(request.want.key, request.want.stale ? outageMs() : 0, request.chunks === 0));
    if (!fmd || (!fmd.signer && !request.want.unsigned)) return mesh.serve(reader, request, reply);
    await this.#serveObject(reader, fmd, Math.min(request.chunks, maxRun), request.deflate, reply);
  }

  /** Sends a chunk in one of its two forms, if the allowance has room. */
  async sendChunk(data: Bytes | undefined, deflated: Bytes | undefined, reply: Reply): Promise<void> {
    if (!this.spend((data?.length ?? 0) + (deflated?.length ?? 0))) throw new Error("busy");
    await reply({ type: "replyChunk", data, deflated });
  }

  /**
   * Resolves to the FMD of a key's object if this browser has all of it, and may give it out. With `partly`,
   * some of a long body will do, as the ranges that one visitor has read are likely to be the next one's too.
   */
  async #offer(key: Binary, graceMs = 0, partly = false): Promise<Fmd | undefined> {
    const { fmd, serves = 0 } = (this.allowed && purges.caughtUp && (await store.get(key))) || {};
    const usable = fmd && serves > 0 && fresh({ ...fmd, expires: fmd.expires + graceMs }, clock.now());
    if (!usable || (fmd.signer && !site.keys.includes(fmd.signer))) return undefined;
    const isHeld = (partly && fmd.ids.length > headChunks) || (await store.has(fmd));
    return isHeld && !purges.doubts(fmd) && !(await purges.covers(fmd)) ? fmd : undefined;
  }

  async #serveChunks(
    reader: Binary,
    { key, first, ids, deflate }: Message<"requestChunk">,
    reply: Reply,
  ): Promise<void> {
    if (ids.length === 0 || ids.length > maxRun) throw new Error("invalid");
    const fmd = (await store.get(key))?.fmd;
    const held = fmd && ids.every((id, i) => id === fmd.ids[first + i]);
    if (!held || !(await this.#admit(reader, fmd, ids.length))) throw new Error("unknown");
    await this.#send(fmd, ids, deflate, reply);
  }

  async #serveObject(reader: Binary, fmd: Fmd, most: number, deflate: boolean, reply: Reply): Promise<void> {
    const wanted = fmd.ids.slice(0, most);
    const ids = wanted.length > 0 && (await this.#admit(reader, fmd, wanted.length)) ? wanted : [];
    await reply({ type: "replyFmd", listing: { fmd }, following: ids.length });
    await this.#send(fmd, ids, deflate, reply);
  }

  async #servePage(reader: Binary, request: Message<"requestPage">, reply: Reply): Promise<void> {
    const used = pages.listOf(request.page);
    const offers = await Promise.all(used.map((key) => this.#offer(key, staleMs)));
    const fmds = offers.flatMap((fmd) => (fmd?.signer && fmd.length <= maxObjectBytes ? fmd : []));
    if (fmds.length === 0) throw new Error("unknown");
    await reply({ type: "page", keys: fmds.map(({ key }) => key) });

    const except = new Set(request.except.match(new RegExp(`.{${exceptLength}}`, "gs")));
    const parts = request.parts || 1;
    let room = maxPageBytes / parts;
    for (const fmd of fmds) {
      const wanted = !except.has(fmd.key.slice(0, exceptLength)) && fmd.key.charCodeAt(31) % parts === request.part;
      if (!wanted || fmd.length > room) continue;
      room -= fmd.length;
      await this.#serveObject(reader, fmd, fmd.ids.length, request.deflate, reply);
    }
    await reply({ type: "ack" });
  }

  async #send(fmd: Fmd, ids: Binary[], deflate: boolean, reply: Reply): Promise<void> {
    const prepare = async (id: Binary): Promise<[Bytes | undefined, Bytes | undefined]> => {
      const data = await store.chunk(id);
      return [data, deflate && data ? await deflated(fmd, data) : undefined];
    };
    for (const [data, short] of await Promise.all(ids.map(prepare))) {
      if (!data) throw new Error("unknown");
      await this.sendChunk(short ? undefined : data, short, reply);
    }
  }

  /** Charges chunks to a reader's ticket, and spends a serve on a new ticket if it must. */
  #admit(reader: Binary, fmd: Fmd, chunks: number): Promise<boolean> {
    const { key } = fmd;
    const ticket = `${key}${fmd.made}/${reader}`;
    return this.#admitting.run(async () => {
      let left = this.#tickets.get(ticket) ?? 0;
      if (left < chunks) {
        const record = (await this.#offer(key, staleMs + outageMs(), true)) && (await store.get(key));
        if (!record) return false;
        store.put({ ...record, serves: record.serves - 1 });
        store.used(key);
        if (record.serves === 1 && !pages.uses(key)) void node.tell({ type: "announce", key, gone: true });
        left += fmd.ids.length;
      }
      this.#tickets.set(ticket, left - chunks, ticketMs);
      return this.allowed;
    });
  }
}
