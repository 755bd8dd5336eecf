import type { Services } from "../engine/calls.ts";
import { type Contact, leaseAction, type Message, ruling } from "../format/wire.ts";
import { node, search, site } from "../reader/parts.ts";
import type { Wait } from "../reader/wait.ts";
import { deferred, nothing, sleep, within } from "../shared/async.ts";
import type { Found } from "./download.ts";
import { relay } from "./node.ts";
import type { Wanted } from "./search.ts";

/** Keeps an arbiter that answers at once from making a browser spin. */
const minPollMs = 50;

/** What came of queueing for a key: this browser's turn, another's listing, or a reason to go to the origin. */
export interface Turn {
  lease?: Lease;
  found?: Found | undefined;
  miss?: string;
}

/** Asks for a key's lease, and while another peer has it, waits for that peer's listing. */
export async function queue(want: Wanted, arbiters: Contact[], wait: Wait): Promise<Turn> {
  let recheck = performance.now() + site.leaseWaitMs / 2;
  let action = leaseAction.take;
  // If an arbiter fails, every waiter moves on to the same next one.
  for (const arbiter of arbiters) {
    for (let allowedMs = site.waitMs / 2; wait.left > 0; ) {
      const pause = sleep(minPollMs);
      const asking = node.call(relay(arbiter, { type: "lease", want, action }), "replyLease", allowedMs);
      const reply = await wait.for(asking.catch(nothing));
      if (!reply) break;
      const termMs = Math.min(Math.max(reply.termMs, 3 * minPollMs), 10_000);
      if (reply.ruling === ruling.granted) return { lease: new Lease(arbiter, want, termMs) };
      if (reply.ruling === ruling.listed) return { found: await search.listed(reply.listing).catch(nothing) };
      if (reply.failing) return { miss: "origin-error" };
      if (reply.ruling !== ruling.taken) return { miss: "lease-passed" };

      wait.extend();
      if (action === leaseAction.await) await pause;
      if (performance.now() > recheck) {
        // The arbiter may be keeping a listing back.
        const located = await wait.for(search.atNode(want, 0).catch(nothing));
        if (located?.found) return located;
        recheck = performance.now() + site.leaseWaitMs / 8;
      }
      action = leaseAction.await;
      allowedMs = termMs + site.waitMs / 2;
    }
  }
  return action === leaseAction.await && wait.left <= 0 ? { miss: "lease-timeout" } : {};
}

/** This browser's turn to fetch a key for everybody. It is renewed until it is ended. */
export class Lease {
  readonly #ending = deferred<object>();
  readonly #awaited = deferred();

  /** Renewals and the end go out from one loop, so that no renewal can overtake the end. */
  constructor(arbiter: Contact, want: Wanted, termMs: number) {
    const send = (fields: object): Promise<Message<"replyLease"> | undefined> =>
      node.call(relay(arbiter, { type: "lease", want, ...fields }), "replyLease", termMs).catch(nothing);
    const renew = async (): Promise<void> => {
      for (let pauseMs = 4 * minPollMs; ; pauseMs *= 2) {
        const ending = await within(Math.min(pauseMs, termMs / 3), this.#ending.promise);
        const reply = await send(ending ?? {});
        if (ending) return;
        if (reply?.waiting) this.#awaited.resolve();
      }
    };
    void renew();
    // Nobody waits longer for it.
    setTimeout(() => this.end({ pass: true }), site.leaseWaitMs);
  }

  /** Resolves if others turn out to be waiting. */
  get awaited(): Promise<void> {
    return this.#awaited.promise;
  }

  /** The waiters get the listing or look again, or with `pass` they go to the origin. Only the first end counts. */
  end({ pass, ...rest }: Parameters<Services["end"]>[0]): void {
    this.#ending.resolve({ action: pass ? leaseAction.pass : leaseAction.release, ...rest });
  }
}
