/** Calls between the reader, a page and the engine's worker. */

import type { Call, Result } from "../engine/calls.ts";
import { messageOf } from "./async.ts";

type Target = { postMessage(message: Call, transfer: Transferable[]): void };
export type Perform = (call: Call, port: MessagePort) => unknown;

/** Resolves to a call's output. The other side may make calls of its own in return, which `perform` takes. */
export function call<T>(target: Target, name: string, input: unknown, perform?: Perform): Promise<T> {
  const { port1, port2 } = new MessageChannel();
  target.postMessage({ name, input }, [port2]);
  return new Promise((resolve, reject) => {
    port1.onmessage = ({ data, ports: [port] }: MessageEvent<Call & Result>) => {
      if (port && perform) void answer(data, port, perform);
      else if (data.error) reject(new Error(data.error));
      else resolve(data.output as T);
    };
  });
}

export async function answer(asked: Call, port: MessagePort, perform: Perform): Promise<void> {
  try {
    port.postMessage({ output: await perform(asked, port) } satisfies Result);
  } catch (error) {
    port.postMessage({ error: messageOf(error) } satisfies Result);
  }
}
