import { Queue, randomId, within } from "./async.ts";
import type { Bus, Engine } from "./bus.ts";
import type { Asked, Bytes, Command, Head, Reply } from "./protocol.ts";

/** What a body throws when its engine goes before its end. */
export const lost = Symbol("lost");

export interface Answer {
  cacheStatus: string;
  head: Head | undefined;
}

/** One request to one engine. It must be closed. */
export class Exchange {
  readonly #channel: BroadcastChannel;
  readonly #replies = new Queue<Reply>();
  readonly #open = new AbortController();

  constructor(bus: Bus, engine: Engine, asked: Asked, signal: AbortSignal) {
    const id = randomId();
    this.#channel = new BroadcastChannel(`${bus.name}/${id}`);
    this.#channel.onmessage = (event: MessageEvent<Reply>) => this.#replies.push(event.data);
    const options = { signal: this.#open.signal };
    engine.alive.addEventListener("abort", () => this.#replies.push({ type: "lost" }), options);
    signal.addEventListener("abort", () => this.close(), options);
    if (engine.alive.aborted || signal.aborted) this.close();
    else bus.post({ type: "request", id, asked });
  }

  /** Resolves to undefined if the engine has gone, or is frozen for `ms`. */
  async answer(ms: number): Promise<Answer | undefined> {
    const taken = await within(ms, this.#replies.take());
    const reply = taken?.type === "taken" ? await this.#replies.take() : undefined;
    return reply?.type === "answer" ? reply : undefined;
  }

  /** Resolves to the body's next bytes, or to undefined at its end. */
  async read(): Promise<Bytes | undefined> {
    for (;;) {
      const reply = await this.#replies.take();
      if (reply.type === "data") return reply.bytes;
      if (reply.type === "paused") {
        if (!this.#open.signal.aborted) this.#channel.postMessage("more" satisfies Command);
        continue;
      }
      this.close();
      if (reply.type === "end") return undefined;
      throw reply.type === "error" ? new TypeError(reply.message) : lost;
    }
  }

  close(): void {
    if (this.#open.signal.aborted) return;
    this.#open.abort();
    this.#replies.push({ type: "lost" });
    this.#channel.postMessage("cancel" satisfies Command);
    this.#channel.close();
  }
}
