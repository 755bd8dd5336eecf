import type { Binary } from "../format/bytes.ts";
import { nothing } from "../shared/async.ts";
import { noBytes, type Outcome, type Stats, type ToTab } from "../shared/protocol.ts";
import { checks, neighbours, node, tabs } from "./parts.ts";

/** The most that is kept for a page whose script has yet to start. */
const maxUntold = 256;

/** What concerns all of a site's tabs. */
export type News =
  | { type: "outcome"; outcome: Outcome }
  | { type: "count"; kind: keyof Stats["bytes"]; bytes: number }
  | { type: "changed"; key: Binary; at: number };

/** What the reader tells its tabs. */
export class Reports {
  readonly bytes = noBytes();
  /** What has happened since the last navigation, until its page says hello. */
  #untold: ToTab[] | undefined;
  /** Passes news on to the readers of other tabs, where each tab has its own. */
  share: (news: News) => void = nothing;

  get stats(): Stats {
    return { bytes: this.bytes, node: node.url, channels: neighbours.count };
  }

  count(kind: keyof Stats["bytes"], bytes: number): void {
    this.bytes[kind] += bytes;
    if (IN_PAGE) this.share({ type: "count", kind, bytes });
  }

  outcome(outcome: Outcome): void {
    this.#tell({ type: "outcome", outcome });
    if (IN_PAGE) this.share({ type: "outcome", outcome });
  }

  warn(message: string): void {
    this.#tell({ type: "warning", message });
  }

  /** Tells the tabs how things stand. */
  changed(): void {
    const { url, stunPort, settled } = node;
    tabs.tell({ type: "state", node: url, stunPort, settled: settled && checks.canVerify });
  }

  navigating(): void {
    this.#untold = [];
  }

  /** Tells the newest tab what happened before it said hello. */
  catchUp(): void {
    this.changed();
    for (const message of this.#untold ?? []) tabs.all[0]?.tell(message);
    this.#untold = undefined;
  }

  #tell(message: ToTab): void {
    if (this.#untold && this.#untold.length < maxUntold) this.#untold.push(message);
    tabs.tell(message);
  }
}
