import type { Binary } from "../format/bytes.ts";
import type { Outcome, Stats } from "../shared/protocol.ts";

export type News =
  | { type: "outcome"; outcome: Outcome }
  | { type: "count"; kind: keyof Stats["bytes"]; bytes: number }
  | { type: "changed"; key: Binary; at: number };

/** Without a service worker each tab has a reader of its own. They tell each other what the tabs have in common. */
export class Siblings {
  #channel: BroadcastChannel | undefined;

  join(site: string, hear: (news: News) => void): void {
    this.#channel = new BroadcastChannel(`crowdcache/2/${site}`);
    this.#channel.onmessage = ({ data }: MessageEvent<News>) => hear(data);
  }

  tell(news: News): void {
    this.#channel?.postMessage(news);
  }
}
