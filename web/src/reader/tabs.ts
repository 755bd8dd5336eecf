import { deferred } from "../shared/async.ts";
import { type Allowed, pingMs, type ToReader, type ToTab } from "../shared/protocol.ts";

/** A tab that misses this many pings has crashed, or is frozen. */
const maxMissed = 2;

/** A page that has the tag. */
export class Tab {
  readonly #port: MessagePort;
  readonly #left = deferred();
  readonly #pinging: ReturnType<typeof setInterval>;
  allowed: Allowed;
  gone = false;

  constructor(port: MessagePort, allowed: Allowed, hear: (message: ToReader) => void) {
    this.#port = port;
    this.allowed = allowed;
    let missed = 0;
    port.onmessage = ({ data }: MessageEvent<ToReader>) => {
      missed = 0;
      if (data.type === "bye") this.close();
      if (data.type === "allowed") this.allowed = data.allowed;
      hear(data);
    };
    this.#pinging = setInterval(() => {
      missed++;
      this.tell({ type: missed > maxMissed ? "dropped" : "ping" });
      if (missed > maxMissed) this.close();
    }, pingMs);
  }

  get left(): Promise<void> {
    return this.#left.promise;
  }

  tell(message: ToTab, transfer: Transferable[] = []): void {
    this.#port.postMessage(message, transfer);
  }

  close(): void {
    this.gone = true;
    clearInterval(this.#pinging);
    this.#port.close();
    this.#left.resolve();
  }
}

/** The pages that a reader works for. */
export class Tabs {
  #tabs: Tab[] = [];
  #added = deferred();

  /** The newest first. */
  get all(): Tab[] {
    return this.#tabs.filter(({ gone }) => !gone);
  }

  /** The tab that opens data channels, if any may. */
  get host(): Tab | undefined {
    return this.all.find(({ allowed }) => allowed.direct);
  }

  add(tab: Tab): void {
    this.#tabs = [tab, ...this.all];
    this.#added.resolve();
    this.#added = deferred();
  }

  /** Resolves once there is one. */
  async any(): Promise<unknown> {
    return this.all[0] ?? this.#added.promise;
  }

  tell(message: ToTab): void {
    for (const tab of this.all) tab.tell(message);
  }
}
