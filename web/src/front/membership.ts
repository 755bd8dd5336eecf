import { routeOf } from "../format/site.ts";
import { isEmbedded, isOwn } from "../http/describe.ts";
import { site } from "../reader/parts.ts";
import { nothing } from "../shared/async.ts";

const probe = "crowdcache-probe";

/**
 * Knows whether the visitor has one of a route's bypassCookies. A script cannot see a cookie that is HttpOnly, so
 * the node in front of the site is asked. A reader without a front takes every visitor for a member.
 */
export class Membership {
  /** The latest probe's answer, unless a cookie may have been set since. */
  #isStranger: Promise<boolean> | undefined;
  /** What the last probe to be answered said. */
  isMember = false;

  /** Takes note of any request. A navigation or a write may log the visitor in or out. */
  note({ mode, method, url }: Request): void {
    if (mode === "navigate" || (method !== "GET" && isOwn(url))) this.#isStranger = undefined;
  }

  /** Takes note of a response. One from the origin may have set a cookie. */
  noteResponse({ destination }: Request, { headers }: Response): void {
    const isHit = headers.get("cache-status")?.includes("crowdcache; hit");
    if (!isHit && !isEmbedded(destination) && !this.isMember) this.#isStranger = undefined;
  }

  /** Each page, and each fetch by a script, is asked about. A page's `embedded` files go by the latest answer. */
  async isStranger(url: string, embedded?: boolean): Promise<boolean> {
    if (!routeOf(site, url)?.bypassCookies.length) return true;
    if (!isOwn(url)) return false;
    const latest = this.#isStranger;
    if (latest && (embedded || !(await latest))) return latest;
    this.#isStranger = this.#probe(url);
    return this.#isStranger;
  }

  async #probe(url: string): Promise<boolean> {
    const response = await fetch(url, { method: "OPTIONS", headers: { [probe]: "1" } }).catch(nothing);
    this.isMember = !response?.headers.has(probe);
    return !this.isMember;
  }
}
