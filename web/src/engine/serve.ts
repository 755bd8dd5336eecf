import { messageOf, Queue, within } from "../shared/async.ts";
import type { Asked, Command, Notice, Reply } from "../shared/protocol.ts";
import type { Engine } from "./go.ts";

/** Chunks sent before the asker must ask for more. */
const batch = 16;
/** An asker that has not asked for more in this time is taken to have gone. */
const patienceMs = 60_000;
/** The time in which a page's own request comes by again through the service worker. */
const echoMs = 2000;

/** Answers the requests of the site's tabs and service worker. */
export class Server {
  readonly #engine: Engine;
  readonly #bus: string;
  readonly #post: (notice: Notice) => void;
  readonly #countOrigin: (bytes: number) => void;
  /** Requests just passed, which must not wait for the swarm twice. */
  readonly #passed = new Set<string>();

  constructor(engine: Engine, bus: string, post: (notice: Notice) => void, countOrigin: (bytes: number) => void) {
    this.#engine = engine;
    this.#bus = bus;
    this.#post = post;
    this.#countOrigin = countOrigin;
  }

  async serve(id: string, asked: Asked): Promise<void> {
    const channel = new BroadcastChannel(`${this.#bus}/${id}`);
    const reply = (message: Reply): void => channel.postMessage(message);
    const commands = new Queue<Command>();
    channel.onmessage = ({ data }: MessageEvent<Command>) => {
      commands.push(data);
      if (data === "cancel") void this.#engine.close(id);
    };
    reply({ type: "taken" });
    try {
      await this.#answer(id, asked, reply, commands);
    } catch (error) {
      reply({ type: "error", message: messageOf(error) });
    }
    void this.#engine.close(id);
    channel.close();
  }

  async #answer(id: string, asked: Asked, reply: (message: Reply) => void, commands: Queue<Command>): Promise<void> {
    const line = `${asked.method} ${asked.url}`;
    if (!asked.controlled && this.#passed.delete(line))
      return reply({ type: "answer", cacheStatus: "", head: undefined });

    const { head, source, reason, cacheStatus } = await this.#engine.ask(id, asked);
    if (!head && asked.controlled) {
      this.#passed.add(line);
      setTimeout(() => this.#passed.delete(line), echoMs);
    }
    this.#post({ type: "outcome", outcome: { url: asked.url, source, reason, cacheStatus } });
    reply({ type: "answer", cacheStatus, head });

    for (let sent = 1; head; sent++) {
      const bytes = await this.#engine.read(id);
      if (!bytes) return reply({ type: "end" });
      if (source === "origin") this.#countOrigin(bytes.length);
      reply({ type: "data", bytes });
      if (sent % batch === 0) {
        reply({ type: "paused" });
        if ((await within(patienceMs, commands.take())) !== "more") return reply({ type: "lost" });
      }
    }
  }
}
