import { type Fmd, fresh } from "../format/fmd.ts";
import { routeOf } from "../format/site.ts";
import { describe } from "../http/describe.ts";
import { unshareable } from "../http/freshness.ts";
import { match } from "../http/query.ts";
import { nothing, Semaphore } from "../shared/async.ts";
import { maxObjectBytes } from "../swarm/page-run.ts";
import { checks, clock, copies, httpCache, misses, requests, search, site, uploads } from "./parts.ts";
import { adopt, publish } from "./publish.ts";

const lanes = 6;

/**
 * Makes this browser a holder of what a page loaded before there was a service worker. The bytes
 * are in the HTTP cache, so only their FMDs are needed: from neighbours, the node, or a witness.
 */
export async function offerLoaded(urls: string[]): Promise<void> {
  const turns = new Semaphore(lanes);
  const routed = urls.filter((url) => routeOf(site, url));
  await Promise.all(routed.map((url) => turns.run(() => offer(url).catch(nothing))));
}

async function offer(url: string): Promise<void> {
  const query = await match(checks, site, await describe(new Request(url)));
  if (typeof query === "string" || !query.route.reshare || !uploads.allowed) return;
  const { key, route } = query;
  const known = await copies.lookUp(query);
  if ((known.fmd && fresh(known.fmd, clock.now())) || requests.isInFlight(key) || misses.reasonToPass(key)) return;

  const cached = await httpCache.get(query);
  const suitable = cached && Number(cached.headers.get("content-length")) <= maxObjectBytes;
  if (!suitable || unshareable(query, cached.status, cached.headers, clock.now())) return cached?.body?.cancel();
  const suits = async (fmd: Fmd): Promise<boolean> => !(await copies.objection(query, known, fmd));
  const found =
    (await search.amongNeighbours({ key }, 0, async (fmd) => fmd.signer !== "" && suits(fmd))) ??
    (await search.atNode({ key, unsigned: route.members }, 0)).found;
  const body = new Uint8Array(await cached.arrayBuffer());
  if (!found) await publish(query, undefined, { status: 200, headers: [], asked: 0 }, Promise.resolve(body));
  else if (await suits(found.fmd)) await adopt(query, found.fmd, body);
}
