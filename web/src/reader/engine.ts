import type { Call, Calls, Result } from "../engine/calls.ts";
import type { Bytes } from "../format/bytes.ts";
import { messageOf } from "../shared/async.ts";
import { fromAnyNode } from "../shared/release.ts";
import type { Parts } from "./parts.ts";

/** Set by the build: where this release's engine is on a node, its digests, and the length of its module. */
declare const ENGINE: { folder: string; worker: string; wasm: string; length: number };
export const release = ENGINE;

type Send = (name: keyof Calls, input: unknown) => Promise<unknown>;

/** Where the engine's module may be had without a node. */
export interface Shelf {
  get(): Promise<Bytes | undefined>;
  keep(wasm: Bytes): Promise<void>;
}

type Needs = Pick<Parts, "tabs" | "nodeUrls" | "warn" | "changed">;

/** The Go engine, which loads at the first call. A service worker can start no worker, so it runs in a tab's, and ends with that. */
export class Engine {
  readonly #parts: Needs;
  readonly #shelf: Shelf | undefined;
  #started: Promise<Send> | undefined;
  state: "off" | "running" | "failed" = "off";

  constructor(parts: Needs, shelf?: Shelf) {
    this.#parts = parts;
    this.#shelf = shelf;
  }

  async call<K extends keyof Calls>(name: K, input: Parameters<Calls[K]>[0]): Promise<ReturnType<Calls[K]>> {
    const send = await this.start();
    return (await send(name, input)) as ReturnType<Calls[K]>;
  }

  start(): Promise<Send> {
    this.#started ??= this.#load();
    return this.#started;
  }

  async #load(): Promise<Send> {
    const { tabs, nodeUrls, warn, changed } = this.#parts;
    const tab = await tabs.any();
    const { port1, port2 } = new MessageChannel();
    const pending = new Map<number, (result: Result) => void>();
    let last = 0;
    const settle = (result: Result): void => {
      for (const [id, resolve] of pending) if (id === (result.id ?? id) && pending.delete(id)) resolve(result);
    };
    const send: Send = async (name, input) => {
      const { output, error } = await new Promise<Result>((resolve) => {
        pending.set(++last, resolve);
        port1.postMessage({ id: last, name, input } satisfies Call);
        if (tab.gone) settle({ error: "its tab has gone" });
      });
      if (error !== undefined) throw new Error(error);
      return output;
    };
    port1.onmessage = ({ data }: MessageEvent<Result>) => settle(data);
    void tab.left.then(() => {
      this.#started = undefined;
      this.state = "off";
      settle({ error: "its tab has gone" });
    });

    try {
      const fromNode = async (): Promise<Bytes> =>
        new Uint8Array(
          await (await fromAnyNode(nodeUrls, `${release.folder}/engine.wasm`, release.wasm)).arrayBuffer(),
        );
      const script = await fromAnyNode(nodeUrls, `${release.folder}/worker.js`, release.worker);
      if (typeof WebAssembly !== "object") throw new Error("this browser has no WebAssembly");
      const wasm = (await this.#shelf?.get()) ?? (await fromNode());
      tab.tell({ type: "engine", script, port: port2 }, [port2]);
      await send("start", wasm);
      this.state = "running";
      void this.#shelf?.keep(wasm);
      return send;
    } catch (error) {
      if (!tab.gone) {
        this.state = "failed";
        warn(`the engine did not load: ${messageOf(error)}`);
      }
      throw error;
    } finally {
      changed();
    }
  }
}
