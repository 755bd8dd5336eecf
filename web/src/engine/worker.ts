/** The worker that runs the Go engine, off the main thread. */

import "go-wasm-exec";
import type { Bytes } from "../format/bytes.ts";
import { compressible, deflate } from "../format/deflate.ts";
import { split } from "../format/fmd.ts";
import { maxHandover } from "../format/wire.ts";
import { messageOf, nothing } from "../shared/async.ts";
import type { Call, Job, Result } from "./calls.ts";

declare const self: DedicatedWorkerGlobalScope;
/** Set by the Go program. Each function returns an Error where it fails. */
declare const crowdcacheEngine: Record<string, (input: unknown) => unknown>;
declare class Go {
  importObject: WebAssembly.Imports;
  run(instance: WebAssembly.Instance): Promise<void>;
}

self.onmessage = async ({ data, ports: [port] }: MessageEvent<Call>) => {
  const result: Result = await perform(data).then(
    (output) => (output instanceof Error ? { error: output.message } : { output }),
    (error: unknown) => ({ error: messageOf(error) }),
  );
  port?.postMessage(result);
};

async function perform({ name, input }: Call): Promise<unknown> {
  if (name === "start") return start(input as Bytes);
  return crowdcacheEngine[name]?.(name === "publish" ? await withDeflated(input as Job) : input);
}

async function start(wasm: Bytes): Promise<void> {
  const go = new Go();
  const { instance } = await WebAssembly.instantiate(wasm, go.importObject).catch((error: unknown) => {
    throw new Error(`the Content-Security-Policy may need 'wasm-unsafe-eval' (${messageOf(error)})`);
  });
  void go.run(instance); // Its main function has set crowdcacheEngine when this returns.
}

/** Adds the chunks' compressed forms. The browser has a compressor, so the engine carries none. */
async function withDeflated(job: Job): Promise<Job & { deflated: (Bytes | undefined)[] }> {
  const type = new Headers(job.headers).get("content-type") ?? "";
  const chunks = job.deflate && job.body.length <= maxHandover && compressible(type) ? split(job.body) : [];
  return { ...job, deflated: await Promise.all(chunks.map((data) => deflate(data).catch(nothing))) };
}
