import { messageOf, nothing } from "../shared/async.ts";
import { call } from "../shared/calls.ts";
import type { EnginePage } from "../shared/protocol.ts";

/** Set by the build: the worker's script, and where the Go module is on a node, with its digest. */
declare const ENGINE: { worker: string; path: string; integrity: string };

/** The engine's Go module, in a worker. It is large, so it loads at the first call. */
export class Module {
  readonly #page: EnginePage;
  #worker: Promise<Worker> | undefined;

  constructor(page: EnginePage) {
    this.#page = page;
  }

  async call<T>(name: string, input: unknown): Promise<T> {
    this.#worker ??= this.#start().catch((error: unknown) => {
      this.#page.failed(`the engine did not load: ${messageOf(error)}`);
      throw error;
    });
    const worker = await this.#worker;
    return call(worker, name, input);
  }

  async #start(): Promise<Worker> {
    const { trusted, closed } = this.#page;
    if (typeof WebAssembly !== "object") throw new Error("this browser has no WebAssembly");
    // A worker must be of the page's origin, which is not to serve it.
    const url = URL.createObjectURL(new Blob([ENGINE.worker], { type: "text/javascript" }));
    const worker = new Worker(trusted(url), { name: "crowdcache" });
    closed.addEventListener("abort", () => worker.terminate());
    const blocked = new Promise((_, reject) => {
      worker.onerror = (event) => {
        event.preventDefault();
        reject(event.message || "its worker was blocked; the Content-Security-Policy needs worker-src blob:");
      };
    });
    // Only a worker that can compile is worth the download.
    await Promise.race([call(worker, "probe", undefined), blocked]);
    await call(worker, "start", await this.#download());
    return worker;
  }

  /** Other visitors may serve the module, and so may any node, as its digest is known. */
  async #download(): Promise<Uint8Array> {
    const { nodes, consent, fetch: throughSwarm } = this.#page;
    const init = { integrity: ENGINE.integrity, credentials: "omit" } as const;
    let problem = "";
    for (const [i, node] of nodes.entries()) {
      const url = `${node}/${ENGINE.path}`;
      try {
        const shared = i === 0 && consent.allowed.direct ? await throughSwarm(url, init).catch(nothing) : undefined;
        // The reader leaves a request alone that would not follow a redirect.
        const response = shared ?? (await fetch(url, { ...init, redirect: "manual" }));
        return new Uint8Array(await response.arrayBuffer());
      } catch (error) {
        problem = `${node}: ${messageOf(error)}`;
      }
    }
    throw new Error(`no node serves it, or the Content-Security-Policy's connect-src blocks it (${problem})`);
  }
}
