/** A node's engine.js: runs the engine in a page. The page loads it when the reader first has a miss to publish. */

import { nothing } from "../shared/async.ts";
import { answer, call } from "../shared/calls.ts";
import type { EnginePage } from "../shared/protocol.ts";
import type { Call, Miss, Services } from "./calls.ts";
import { Module } from "./module.ts";
import { Publisher } from "./publisher.ts";

/** The Go module of each showing of the page. */
const modules = new WeakMap<AbortSignal, Module>();

/** Takes a call of the reader's. */
export function serve(page: EnginePage, asked: unknown, port: MessagePort): void {
  const module = modules.get(page.closed) ?? new Module(page);
  modules.set(page.closed, module);
  void answer(asked as Call, port, ({ name, input }) => {
    if (name === "publish") return new Publisher(input as Miss, servicesOn(port), module, page).run();
    return name === "explain" ? explain(page, module, input as string) : module.call(name, input);
  });
}

/** Has the Go module say where the site file is wrong, and how to mend it. */
async function explain({ file, failed }: EnginePage, module: Module, roughly: string): Promise<void> {
  const mistake = await module
    .call("explain", { name: file.url ?? "the inline site file", text: file.text })
    .catch(nothing);
  failed(`${mistake || roughly}; the origin serves`);
}

function servicesOn(port: MessagePort): Services {
  return {
    ask: (request) => call(port, "ask", request),
    body: () => call(port, "body", undefined),
    keep: (input) => call(port, "keep", input),
    upload: (message) => call(port, "upload", message),
    awaited: () => call(port, "awaited", undefined),
    end: (ending) => call(port, "end", ending),
  };
}
