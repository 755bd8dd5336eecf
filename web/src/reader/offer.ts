/**
 * Makes this browser a holder of what it fetched without the reader: a first page's files, and a navigation
 * that missed. The bytes are in the HTTP cache, so only their FMDs are needed: from neighbours, the node, or a witness.
 */

import { type Fmd, fresh } from "../format/fmd.ts";
import { describe } from "../http/describe.ts";
import { unshareable } from "../http/freshness.ts";
import { match, type Query } from "../http/query.ts";
import { nothing, Semaphore } from "../shared/async.ts";
import { maxObjectBytes } from "../swarm/page-run.ts";
import { checks, clock, copies, httpCache, membership, misses, requests, search, site } from "./parts.ts";
import { adopt, publish } from "./publish.ts";

const lanes = 6;
const turns = new Semaphore(lanes);

export async function offerUrl(url: string): Promise<void> {
  const query = await match(checks, site, await describe(new Request(url)));
  if (typeof query !== "string" && (!FRONT || (await membership.isStranger(url, true)))) await offer(query);
}

export const offer = (query: Query): Promise<void> => turns.run(() => fromHttpCache(query).catch(nothing));

async function fromHttpCache(query: Query): Promise<void> {
  const { key, route } = query;
  const known = await copies.lookUp(query);
  if ((known.fmd && fresh(known.fmd, clock.now())) || requests.isInFlight(key) || misses.reasonToPass(key)) return;

  const cached = await httpCache.get(query);
  if (!cached || Number(cached.headers.get("content-length")) > maxObjectBytes) return cached?.body?.cancel();
  const objection = unshareable(query, cached.status, cached.headers, clock.now());
  if (objection) return misses.passBy(key, objection);

  const body = new Uint8Array(await cached.arrayBuffer());
  const suits = async (fmd: Fmd): Promise<boolean> => !(await copies.objection(query, known, fmd));
  const near = await search.amongNeighbours({ key }, 0, suits);
  const found = near ?? (await search.atNode({ key, unsigned: route.members }, 0)).found;
  if (!found) await publish(query, undefined, { status: 200, headers: [], asked: 0 }, Promise.resolve(body));
  else if (route.reshare && (await suits(found.fmd))) await adopt(query, found.fmd, body, !near);
}
