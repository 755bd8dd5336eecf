/** Runs the engine for a page. The page loads this only when the reader first calls the engine. */

import { messageOf, nothing } from "../shared/async.ts";
import { engineRoute } from "../shared/protocol.ts";
import type { Call, Result } from "./calls.ts";

/** Set by the build: the worker's script, and where the engine's module is on a node, with its digest. */
declare const ENGINE: { worker: string; path: string; integrity: string };

/** What the engine needs of its page. */
export interface Page {
  siteFile: string;
  /** The nodes that may serve the module. The reader has a route for the first one's. */
  nodes: string[];
  /** Fetches through the swarm. It is undefined if this browser takes no channels. */
  fetch: typeof fetch | undefined;
  trusted(url: string): string;
  /** Aborted when the engine is to end. */
  closed: AbortSignal;
}

export type Engine = (call: Call) => Promise<Result>;

/** Rejects with the reason if the engine cannot run. */
export async function start(page: Page): Promise<Engine> {
  if (typeof WebAssembly !== "object") throw new Error("this browser has no WebAssembly");
  // A worker must be of the page's origin, which is not to serve it.
  const url = URL.createObjectURL(new Blob([ENGINE.worker], { type: "text/javascript" }));
  const worker = new Worker(page.trusted(url), { name: "crowdcache" });
  page.closed.addEventListener("abort", () => worker.terminate());
  const failed = new Promise<Result>((resolve) => {
    worker.onerror = (event) => {
      event.preventDefault();
      resolve({ error: event.message || "its worker was blocked; the Content-Security-Policy needs worker-src blob:" });
    };
  });
  const send: Engine = (call) => {
    const { port1, port2 } = new MessageChannel();
    worker.postMessage(call, [port2]);
    const answered = new Promise<Result>((resolve) => {
      port1.onmessage = ({ data }: MessageEvent<Result>) => resolve(data);
    });
    return Promise.race([answered, failed]).finally(() => port1.close());
  };

  const { error } = await send({ name: "start", input: await download(page) });
  if (error) throw new Error(error);
  return ({ name, input }) =>
    send({ name, input: name === "publish" ? { ...Object(input), siteFile: withEngineRoute(page) } : input });
}

/** Other visitors may serve the module, and so may any node, as its digest is known. */
async function download({ nodes, fetch: throughSwarm }: Page): Promise<Uint8Array> {
  const init = { integrity: ENGINE.integrity, credentials: "omit" } as const;
  let problem = 'the site file lists no "nodes"';
  for (const [i, node] of nodes.entries()) {
    const url = `${node}/${ENGINE.path}`;
    try {
      // The reader leaves a request alone that would not follow a redirect.
      const shared = i === 0 ? await throughSwarm?.(url, init).catch(nothing) : undefined;
      const response = shared ?? (await fetch(url, { ...init, redirect: "manual" }));
      return new Uint8Array(await response.arrayBuffer());
    } catch (error) {
      problem = `${node}: ${messageOf(error)}`;
    }
  }
  throw new Error(`no node serves it, or the Content-Security-Policy's connect-src blocks it (${problem})`);
}

/** Returns the site file as the reader has it. The engine publishes its own module like any pinned miss. */
function withEngineRoute({ siteFile, nodes: [node = ""] }: Page): string {
  const file = JSON.parse(siteFile);
  return JSON.stringify({ ...file, routes: [engineRoute(node), ...file.routes] });
}
