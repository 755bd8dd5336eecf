import type { Binary } from "../format/bytes.ts";
import { neighbours, node, pages, site } from "../reader/parts.ts";
import { loaded } from "../reader/reader.ts";
import { deferred, nothing, sleep } from "../shared/async.ts";

/** Once one channel is open, the others get this long to join in. */
const graceMs = 50;

/** Pulls the page that a start page stands for. */
export class FirstPage {
  /** Resolves when the pull has begun, or will not. Until then a request would not find it. */
  begun: Promise<unknown> = Promise.resolve();

  /** Resolved when the socket to the node is open. */
  readonly linked = deferred();

  /** `holders` are the browsers that the start page names. */
  start(url: string, holders: Binary[]): void {
    this.begun = this.#begin(url, holders).catch(nothing);
  }

  async #begin(url: string, holders: Binary[]): Promise<void> {
    const reached = await this.#reachAny(holders);
    await loaded;
    await node.tried;
    // They may have left while the visitor was choosing.
    if (!reached) {
      pages.current = await pages.keyOf(url);
      await neighbours.seek();
      await neighbours.settled();
    }
    await pages.pull(url);
  }

  async #reachAny(holders: Binary[]): Promise<boolean> {
    const attempts = holders.map(async (id) => (await neighbours.reach(id, site.waitMs / 4)) ?? Promise.reject());
    const first = await Promise.any(attempts).catch(nothing);
    await Promise.race([Promise.allSettled(attempts), sleep(graceMs)]);
    return first !== undefined;
  }
}
