import { messageOf } from "../shared/async.ts";
import type { Bus } from "../shared/bus.ts";
import type { ToHost, ToWorker } from "../shared/host.ts";
import type { Config, Options } from "./config.ts";
import { Pool } from "./pool.ts";

/** Set by the build: where this release's engine is on a node, and its digests. */
declare const ENGINE: { folder: string; worker: string; wasm: string };

interface NetworkInformation extends EventTarget {
  saveData?: boolean;
  type?: string;
}

const megabytes = (value: number | undefined, usual: number): number =>
  (value !== undefined && value >= 0 ? value : usual) * 1e6;

/**
 * Runs the site's engine from this tab: the worker, and WebRTC on its behalf.
 * Resolves when `stop` is aborted, and rejects with the reason if the engine fails.
 */
export async function host(
  config: Config,
  options: Options,
  bus: Bus,
  consent: () => boolean,
  stop: AbortSignal,
): Promise<void> {
  if (typeof WebAssembly !== "object") throw new Error("this browser has no WebAssembly");
  const { node, script } = await fetchWorker([...new Set([options.node ?? [], config.nodes].flat())]);
  if (stop.aborted) return;
  // A worker must be of the page's origin, which is not to serve it.
  const url = URL.createObjectURL(script);
  const worker = new Worker(url, { name: "crowdcache" });
  const tell = (message: ToWorker, transfer: Transferable[] = []): void => worker.postMessage(message, transfer);
  const pool = new Pool(tell, config.turn);

  const { connection } = navigator as { connection?: NetworkInformation };
  const hasWebRtc = typeof RTCPeerConnection === "function";
  const applyConsent = (): void => {
    const metered = connection?.saveData === true || connection?.type === "cellular";
    pool.allow(consent() && hasWebRtc);
    tell({ type: "allowed", direct: consent() && hasWebRtc, uploads: consent() && !metered });
  };
  if (!hasWebRtc) bus.post({ type: "warning", message: "this browser has no WebRTC, so nodes serve it" });
  const unlisten = bus.listen(({ type }) => type === "consent" && applyConsent());
  connection?.addEventListener?.("change", applyConsent);
  applyConsent();

  const { site, siteName, siteFile, originUrl, nodes } = config;
  tell({
    type: "boot",
    boot: {
      ...{ bus: bus.name, site, siteName, siteFile, originUrl, nodes },
      pageUrl: location.href,
      wasm: { url: `${node}/${ENGINE.folder}/engine.wasm`, integrity: ENGINE.wasm },
      cacheBytes: Math.max(megabytes(options.cacheMb, 128), 1e6),
      uploadBytes: megabytes(options.uploadMb, 200),
      persistent: "locks" in navigator,
    },
  });

  await new Promise<void>((resolve, reject) => {
    stop.addEventListener("abort", () => resolve());
    worker.onerror = (event) => {
      event.preventDefault();
      reject(
        new Error(
          event.message || "the engine's worker was blocked; the Content-Security-Policy needs worker-src blob:",
        ),
      );
    };
    worker.onmessage = ({ data }: MessageEvent<ToHost>) => {
      if (data.type === "failed") reject(new Error(data.reason));
      if (data.type === "attached") pool.useStun(data.url, data.stunPort);
      if (data.type === "connect") pool.connect(data.peer, data.port);
      if (data.type === "signalled") void pool.signalled(data.peer, data.payload);
      if (data.type === "refused") pool.refused(data.peer);
    };
  }).finally(() => {
    unlisten();
    connection?.removeEventListener?.("change", applyConsent);
    pool.allow(false);
    worker.terminate();
    URL.revokeObjectURL(url);
  });
}

/** Any node may serve the engine, as this loader knows its digest. */
async function fetchWorker(nodes: string[]): Promise<{ node: string; script: Blob }> {
  let problem = 'the site file lists no "nodes"';
  for (const node of nodes) {
    try {
      const response = await fetch(`${node}/${ENGINE.folder}/worker.js`, {
        integrity: ENGINE.worker,
        credentials: "omit",
        signal: AbortSignal.timeout(10_000),
      });
      return { node, script: await response.blob() };
    } catch (error) {
      problem = `${node}: ${messageOf(error)}`;
    }
  }
  throw new Error(`no node serves the engine, or the Content-Security-Policy's connect-src blocks it (${problem})`);
}
