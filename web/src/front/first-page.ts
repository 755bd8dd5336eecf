import type { Binary } from "../format/bytes.ts";
import { neighbours, node, pages, site } from "../reader/parts.ts";
import { loaded } from "../reader/reader.ts";
import { deferred, nothing } from "../shared/async.ts";

/** Pulls the page that a start page stands for. */
export class FirstPage {
  /** Resolves when the pull has begun, or will not. Until then a request would not find it. */
  begun: Promise<unknown> = Promise.resolve();

  /** Set if the visitor came by a start page. The site is then a poor fallback, so other visitors get longer. */
  inSurge = false;

  /** Resolved when the socket to the node is open. */
  readonly linked = deferred();

  /** `holders` are the browsers that the start page names. */
  start(url: string, holders: Binary[]): void {
    this.inSurge = true;
    this.begun = this.#begin(url, holders).catch(nothing);
  }

  async #begin(url: string, holders: Binary[]): Promise<void> {
    for (const id of holders) void neighbours.reach(id, site.waitMs);
    await loaded;
    await node.tried;
    // The page's files are requested after its HTML, and may each wait for waitMs.
    await pages.open(url, holders, 2 * site.waitMs);
  }
}
