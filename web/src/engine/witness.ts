/** Has a peer that the site trusts fetch a query, and publish it. A browser's own fetch may be personal. */

import { toBytes } from "../format/bytes.ts";
import { WebCrypto } from "../format/checks.ts";
import { byName, type Pairs } from "../format/digest.ts";
import type { Fmd } from "../format/fmd.ts";
import { encode, maxContacts, type Outgoing, type Proof, proofContent } from "../format/wire.ts";
import { formsOf } from "../http/query.ts";
import { nothing } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import type { Miss, Services } from "./calls.ts";
import type { Module } from "./module.ts";
import { seal } from "./seal.ts";

/** The misses of one page share one request for the proofs. */
const proofsMs = 2000;
const recentProofs = new Table<Promise<Proof[]>>();
const checks = new WebCrypto();

/** Resolves to the witness's FMD, unchecked. It rejects with the reason if there is none. */
export async function askWitness(miss: Miss, reader: Services, module: Module): Promise<Fmd | undefined> {
  const reply = await reader.ask(await requestFor(miss, reader, module));
  return reply.type === "replyFmd" ? reply.listing.fmd : undefined;
}

/**
 * The node is not trusted with the query, so it is sealed to each witness. Failing that, and among
 * members, the node sees one that has neither cookie nor body.
 */
async function requestFor(miss: Miss, reader: Services, module: Module): Promise<Outgoing> {
  const { shared, route, key, site, instead } = miss;
  const headers = fieldsOf(miss).map(([name, value]) => ({ name, values: [value] }));
  const open = { type: "witness", ...shared, headers, instead, forms: formsOf(miss) } as const;
  const secret = shared.body !== "" || headers.some(({ name }) => name === "cookie");
  if (route.members && !secret) return open;

  const recent = recentProofs.get(site.name);
  const checking = recent ?? validProofs(miss, reader, module);
  if (!recent) recentProofs.set(site.name, checking, proofsMs);
  const proofs = await checking;
  if (proofs.length === 0) throw new Error("no witness answers");

  const sealing = proofs.map(async ({ witness, boxKey }) => ({
    witness: witness.id,
    sealed: await seal(toBytes(boxKey), encode(open)),
  }));
  const boxes = await Promise.all(sealing).catch(nothing);
  if (boxes) return { type: "witness", boxes, key, instead };
  if (secret) throw new Error("a query with a cookie or a body can only be sealed to a witness on an https page");
  return open;
}

/** A caller who wants a range may want little of a large file, so the witness is asked for that file's head. */
function fieldsOf({ shared, asked }: Miss): Pairs {
  const hasRange = (fields: Pairs): boolean => fields.some(([name]) => name === "range");
  const probe: Pairs = hasRange(asked.headers) && !hasRange(shared.headers) ? [["range", "bytes=0-0"]] : [];
  return [...shared.headers, ...probe].sort(byName);
}

async function validProofs({ site, now }: Miss, reader: Services, module: Module): Promise<Proof[]> {
  const reply = await reader.ask({ type: "witnesses" });
  const valid: Proof[] = [];
  for (const proof of reply.type === "witnesses" ? reply.proofs.slice(0, maxContacts) : []) {
    const { signer, signature } = proof;
    if (now >= proof.expires || !site.keys.includes(signer)) continue;
    const message = proofContent(site.name, proof);
    const lent = (): Promise<boolean> => module.call("verify", [signer, message, signature]);
    if (await checks.verify(signer, message, signature).catch(lent)) valid.push(proof);
  }
  return valid;
}
