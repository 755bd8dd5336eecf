import type { Fetched, Services } from "../engine/calls.ts";
import type { Bytes } from "../format/bytes.ts";
import { answers, type Fmd, fresh } from "../format/fmd.ts";
import type { Query } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import type { Lease } from "../swarm/lease.ts";
import { callEngine } from "./engine.ts";
import { clock, copies, node, purges, site, uploads } from "./parts.ts";

/** A witness says twice a second that it is still at work. */
const silenceMs = 10_000;

/**
 * Has the engine get a miss into the swarm. It resolves when no copy is about to be kept any longer. With `instead`,
 * the witness is to fetch in this browser's place, and it resolves to true if that has published.
 */
export async function publish(
  query: Query,
  lease?: Lease,
  fetched?: Fetched,
  body?: Promise<Bytes | undefined>,
  instead?: boolean,
): Promise<unknown> {
  const { asked, route, key, shared, pin } = query;
  const services: Services = {
    ask: (request) =>
      node.ask(request, silenceMs, async (next) => {
        for (;;) {
          const reply = await next(["ack", "replyFmd", "witnesses"]);
          if (reply.type !== "ack") return reply;
        }
      }),
    body: async () => body,
    async keep({ fmd, witnessed }) {
      const proven = witnessed ? copies.vouched(route, fmd) : fmd.signer || pin;
      if (!proven || !answers(fmd, key) || !fresh(fmd, clock.now()) || !(await copies.genuine(fmd))) return false;
      // A purge may have overtaken this browser's fetch.
      if (await purges.covers({ ...fmd, made: Math.min(fmd.made, (!witnessed && fetched?.asked) || fmd.made) }))
        return false;
      purges.clear(fmd);
      if (witnessed) lease?.end({});
      const bytes = fmd.status === fetched?.status && (await body);
      if (bytes) await adopt(query, fmd, bytes, true, fetched?.asked);
      return true;
    },
    upload: async (message) => uploads.spend(message.length) && node.tell(message),
    awaited: () => lease?.awaited ?? new Promise(() => {}),
    end: async (ending) => lease?.end(ending),
  };
  const miss = {
    asked,
    route,
    key,
    shared,
    pin,
    fetched,
    instead,
    site,
    now: clock.now(),
    uploads: uploads.allowed,
    deflate: node.inflates,
  };
  const run = (): Promise<unknown> =>
    callEngine("publish", miss, ({ name, input }) => services[name as keyof Services](input as never));
  // The engine ends with its page. Then a waiter takes the lease over, or if there is none, the next page tries.
  return run().catch(() => (lease ? lease.end({}) : run().catch(nothing)));
}

/** Keeps this browser's own bytes under a checked FMD, if they are its body. */
export async function adopt({ route }: Query, fmd: Fmd, body: Bytes, announces: boolean, asked = 0): Promise<void> {
  if (!(await copies.keepBody(fmd, body))) return;
  await copies.keep(fmd, route.serves, asked);
  if (announces) void uploads.announce(fmd.key);
}
