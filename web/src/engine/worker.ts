/** The worker that runs the Go engine, off the main thread. */

import "go-wasm-exec";
import type { Bytes } from "../format/bytes.ts";
import { compressible, deflate } from "../format/deflate.ts";
import { split } from "../format/fmd.ts";
import { maxHandover } from "../format/wire.ts";
import { nothing } from "../shared/async.ts";
import { answer } from "../shared/calls.ts";
import type { Call, Fetched } from "./calls.ts";

declare const self: DedicatedWorkerGlobalScope;
/** Set by the Go program. Each function returns an Error where it fails. */
declare const crowdcacheEngine: Record<string, (input: unknown) => unknown>;
declare class Go {
  importObject: WebAssembly.Imports;
  run(instance: WebAssembly.Instance): Promise<void>;
}

type Job = Fetched & { body: Bytes; compress: boolean };

self.onmessage = ({ data, ports: [port] }: MessageEvent<Call>) => port && answer(data, port, perform);

async function perform({ name, input }: Call): Promise<unknown> {
  if (name === "probe") return probe();
  if (name === "start") return start(input as Bytes);
  const output = crowdcacheEngine[name]?.(name === "publish" ? await withDeflated(input as Job) : input);
  if (output instanceof Error) throw output;
  return output;
}

async function probe(): Promise<void> {
  const emptyModule = Uint8Array.of(0, 0x61, 0x73, 0x6d, 1, 0, 0, 0);
  await WebAssembly.compile(emptyModule).catch(() => {
    throw new Error("the Content-Security-Policy needs 'wasm-unsafe-eval'");
  });
}

async function start(wasm: Bytes): Promise<void> {
  const go = new Go();
  const { instance } = await WebAssembly.instantiate(wasm, go.importObject);
  void go.run(instance); // Its main function has set crowdcacheEngine when this returns.
}

/** Adds the chunks' compressed forms. The browser has a compressor, so the engine carries none. */
async function withDeflated(job: Job): Promise<Job & { deflated: (Bytes | undefined)[] }> {
  const type = new Headers(job.headers).get("content-type") ?? "";
  const chunks = job.compress && job.body.length <= maxHandover && compressible(type) ? split(job.body) : [];
  return { ...job, deflated: await Promise.all(chunks.map((data) => deflate(data).catch(nothing))) };
}
