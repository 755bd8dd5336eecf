/** The worker that runs the engine, off the main thread, for all of a site's tabs. */

import { messageOf, never, randomId } from "../shared/async.ts";
import { openDatabase } from "../shared/db.ts";
import type { Boot, ToHost, ToWorker } from "../shared/host.ts";
import type { Notice, Stats } from "../shared/protocol.ts";
import { Allowance } from "./allowance.ts";
import { Blobs, memoryBytes } from "./blobs.ts";
import { Clock } from "./clock.ts";
import { Channel, dial } from "./conns.ts";
import { type Engine, load, type Platform } from "./go.ts";
import { fetchOrigin } from "./origin.ts";
import { seal } from "./seal.ts";
import { Server } from "./serve.ts";

declare const self: DedicatedWorkerGlobalScope;

const tell = (message: ToHost, transfer: Transferable[] = []): void => self.postMessage(message, transfer);
const fail = (error: unknown): void => tell({ type: "failed", reason: messageOf(error) });

const stats: Stats = { bytes: { local: 0, peer: 0, node: 0, origin: 0, uploaded: 0 }, node: null, channels: 0 };
let allowed = { direct: false, uploads: false };
let engine: Engine | undefined;
/** Candidates wait for their offer to arrive, or they could overtake it. */
const offers = new Map<string, Promise<void>>();

self.onmessage = ({ data }: MessageEvent<ToWorker>) => {
  if (data.type === "boot") boot(data.boot).catch(fail);
  if (data.type === "accept") void engine?.accept(data.peer, counted(data.port));
  if (data.type === "signal") signal(data.peer, data.payload, data.offer);
  if (data.type === "allowed") {
    const changed = data.uploads !== allowed.uploads;
    allowed = data;
    if (changed) void engine?.uploadsChanged();
  }
};

function signal(peer: string, payload: string, offer: boolean): void {
  const send = async (): Promise<void> => engine?.signal(peer, payload).catch(() => tell({ type: "refused", peer }));
  const sent = offer ? send() : (offers.get(peer) ?? Promise.resolve()).then(send);
  if (offer) offers.set(peer, sent);
  void sent.then(() => offers.get(peer) === sent && offers.delete(peer));
}

function counted(port: MessagePort): Channel {
  stats.channels++;
  return new Channel(port, () => stats.channels--);
}

async function boot(config: Boot): Promise<void> {
  const id = randomId();
  const bus = new BroadcastChannel(config.bus);
  const post = (notice: Notice): void => bus.postMessage(notice);
  const warn = (message: string): void => post({ type: "warning", message });
  let settled = false;
  const announce = (): void => engine && post({ type: "engine", id, node: stats.node, settled });

  const clock = new Clock(config.nodes, config.originUrl);
  const allowance = new Allowance(config.uploadBytes, () => clock.now());
  const [start, db] = await Promise.all([
    load(config.wasm.url, config.wasm.integrity, () => fail("the engine has stopped")).catch(explain),
    config.persistent ? openDatabase() : undefined,
    clock.set().catch(() => Promise.reject(new Error("neither a node nor the origin tells the time"))),
    allowance.load(),
    holdLock(`${config.bus}/${id}`),
  ]);

  const uploads = (): boolean => allowed.uploads && allowance.left > 0;
  const platform: Platform = {
    ...{ warn, dial, seal, uploads, fetch: fetchOrigin },
    now: () => clock.now(),
    direct: () => allowed.direct,
    signalled: (peer, payload) => tell({ type: "signalled", peer, payload }),
    count(source, bytes) {
      stats.bytes[source] += bytes;
    },
    attached(url, stunPort) {
      [stats.node, settled] = [url || null, true];
      if (url) tell({ type: "attached", url, stunPort });
      announce();
    },
    async connect(peer, abort) {
      const { port1, port2 } = new MessageChannel();
      const channel = counted(port1);
      abort.addEventListener("abort", () => channel.close());
      tell({ type: "connect", peer, port: port2 }, [port2]);
      await channel.opened();
      return channel;
    },
    spend(bytes) {
      if (!uploads()) return false;
      const fits = allowance.spend(bytes);
      if (fits) stats.bytes.uploaded += bytes;
      if (!uploads()) queueMicrotask(() => void engine?.uploadsChanged());
      return fits;
    },
  };
  const cacheBytes = db ? config.cacheBytes : Math.min(config.cacheBytes, memoryBytes);
  engine = await start(
    { ...config, cacheBytes, blobs: new Blobs(db, config.site, config.persistent ? warn : () => {}) },
    platform,
  );

  const server = new Server(engine, config.bus, post, (bytes) => platform.count("origin", bytes));
  bus.onmessage = ({ data }: MessageEvent<Notice>) => {
    if (data.type === "ping") announce();
    if (data.type === "stats") post({ ...data, stats });
    if (data.type === "request") void server.serve(data.id, data.asked);
  };
  announce();
}

/** Others learn that this engine has gone when they get its lock. */
function holdLock(name: string): Promise<void> {
  return new Promise((held) => {
    if (!navigator.locks) return held();
    void navigator.locks.request(name, () => {
      held();
      return never();
    });
  });
}

function explain(error: unknown): never {
  const blocked = error instanceof WebAssembly.CompileError;
  throw new Error(
    `the engine did not load${blocked ? "; the Content-Security-Policy needs 'wasm-unsafe-eval'" : ""} (${messageOf(error)})`,
  );
}
