/** A node's engine.js: runs the engine in a page. The page loads it when the reader first has a miss to publish. */

import { answer, call } from "../shared/calls.ts";
import type { Call, Miss, Services } from "./calls.ts";
import { Module } from "./module.ts";
import { Publisher } from "./publisher.ts";

/** What the engine needs of its page. */
export interface Page {
  siteFile(): string;
  /** The nodes that may serve the Go module. The reader has a route for the first one's. */
  nodes: string[];
  /** Returns undefined if this browser takes no channels. */
  throughSwarm(url: string, init: RequestInit): Promise<Response> | undefined;
  trusted(url: string): string;
  warn(message: string): void;
  /** Called if the Go module cannot run. */
  failed(message: string): void;
  /** Aborted when the engine is to end. */
  closed: AbortSignal;
}

export class Engine {
  readonly #page: Page;
  readonly #module: Module;

  constructor(page: Page) {
    this.#page = page;
    this.#module = new Module(page);
  }

  /** Takes a call of the reader's. */
  serve(asked: Call, port: MessagePort): Promise<void> {
    return answer(asked, port, ({ name, input }) =>
      name === "publish"
        ? new Publisher(input as Miss, servicesOn(port), this.#module, this.#page.warn).run()
        : this.#module.call(name, input),
    );
  }

  /** Resolves to what is wrong with the site file and how to mend it, or to "". */
  explain(name: string): Promise<string> {
    return this.#module.call("explain", { name, text: this.#page.siteFile() });
  }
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
