/** The worker that runs the Go engine, off the main thread. */

import "go-wasm-exec";
import type { Bytes } from "../format/bytes.ts";
import { messageOf } from "../shared/async.ts";
import type { Call, Result } from "./calls.ts";

declare const self: DedicatedWorkerGlobalScope;
/** Set by the Go program. Each function returns an Error where it fails. */
declare const crowdcacheEngine: Record<string, (input: unknown) => unknown>;
declare class Go {
  importObject: WebAssembly.Imports;
  run(instance: WebAssembly.Instance): Promise<void>;
}

self.onmessage = async ({ data: { id, name, input } }: MessageEvent<Call>) => {
  try {
    const output = name === "start" ? await start(input as Bytes) : crowdcacheEngine[name]?.(input);
    if (output instanceof Error) throw output;
    self.postMessage({ id, output } satisfies Result);
  } catch (error) {
    self.postMessage({ id, error: messageOf(error) } satisfies Result);
  }
};

async function start(wasm: Bytes): Promise<true> {
  const go = new Go();
  const { instance } = await WebAssembly.instantiate(wasm, go.importObject).catch((error: unknown) => {
    throw new Error(`the Content-Security-Policy may need 'wasm-unsafe-eval' (${messageOf(error)})`);
  });
  void go.run(instance); // Its main function has set crowdcacheEngine when this returns.
  return true;
}
