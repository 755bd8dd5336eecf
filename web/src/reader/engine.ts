import type { Calls } from "../engine/calls.ts";
import { within } from "../shared/async.ts";
import { call, type Perform } from "../shared/calls.ts";
import type { Script } from "../shared/protocol.ts";
import { tabs } from "./parts.ts";

/** Set by the build. */
declare const ENGINE_SCRIPT: Script;

const nextTabMs = 5000;

/** Calls the engine, which loads at the first call. A service worker can load nothing later, so a tab does. */
export async function callEngine<K extends keyof Calls>(
  name: K,
  input: Parameters<Calls[K]>[0],
  perform?: Perform,
): Promise<ReturnType<Calls[K]>> {
  // Between two pages there is no tab.
  await within(nextTabMs, tabs.any());
  const [tab] = tabs.all;
  if (!tab) throw new Error("closed");
  const postMessage = (asked: unknown, transfer: Transferable[]): void =>
    tab.tell({ type: "engine", script: ENGINE_SCRIPT, call: asked }, transfer);
  const gone = tab.left.then(() => Promise.reject(new Error("closed")));
  return Promise.race([call<ReturnType<Calls[K]>>({ postMessage }, name, input, perform), gone]);
}
