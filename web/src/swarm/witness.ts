import { toBytes } from "../format/bytes.ts";
import { type Fmd, fresh } from "../format/fmd.ts";
import { encode, maxContacts, type Outgoing, type Proof, proofContent } from "../format/wire.ts";
import type { Query } from "../http/query.ts";
import { checks, clock, copies, node, purges, reports, site } from "../reader/parts.ts";
import { messageOf, nothing } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import { seal } from "./seal.ts";

/** A witness says twice a second that it is still at work. */
const silenceMs = 10_000;
/** How long the proofs are used before they are asked for again. */
const proofsMs = 2000;

/** Has a peer that the site trusts fetch a query, and publish it. A browser's own fetch may be personal. */
export class Witness {
  readonly #proofs = new Table<Promise<Proof[]>>();

  /** Resolves to the witness's checked FMD, if there is one to be had. */
  async ask(query: Query): Promise<Fmd | undefined> {
    if (!query.route.members && site.keys.length === 0) return undefined;
    try {
      const fmd = await node.ask(await this.#request(query), silenceMs, async (next) => {
        for (;;) {
          const reply = await next(["ack", "replyFmd"]);
          if (reply.type === "replyFmd") return reply.listing.fmd;
        }
      });
      const holds = fmd?.key === query.key && fresh(fmd, clock.now()) && copies.vouched(query.route, fmd);
      if (!holds || !(await copies.genuine(fmd))) throw new Error("the witness's FMD does not hold");
      purges.clear(fmd);
      return (await purges.covers(fmd)) ? undefined : fmd;
    } catch (error) {
      if (node.url && !query.pin)
        reports.warn(`nothing signs ${query.route.match}, so it is not shared: ${messageOf(error)}`);
      return undefined;
    }
  }

  /**
   * The node is not trusted with the query, so it is sealed to each witness. Failing that, and among
   * members, the node sees one that has neither cookie nor body.
   */
  async #request({ shared, route, key }: Query): Promise<Outgoing> {
    const headers = shared.headers.map(([name, value]) => ({ name, values: [value] }));
    const open = { type: "witness", ...shared, headers } as const;
    const secret = shared.body !== "" || headers.some(({ name }) => name === "cookie");
    if (route.members && !secret) return open;

    const proofs = this.#proofs.get("") ?? this.#validProofs();
    if (!this.#proofs.get("")) this.#proofs.set("", proofs, proofsMs);
    const box = async ({ witness, boxKey }: Proof): Promise<{ witness: string; sealed: Uint8Array<ArrayBuffer> }> => ({
      witness: witness.id,
      sealed: await seal(toBytes(boxKey), encode(open)),
    });
    const boxes = await Promise.all((await proofs).map(box)).catch(nothing);
    if ((await proofs).length === 0) throw new Error("no witness answers");
    if (boxes) return { type: "witness", boxes, key };
    if (secret) throw new Error("a query with a cookie or a body can only be sealed on an https page");
    return open;
  }

  async #validProofs(): Promise<Proof[]> {
    const valid: Proof[] = [];
    for (const proof of (await node.call({ type: "witnesses" }, "witnesses")).proofs.slice(0, maxContacts)) {
      const plausible = clock.now() < proof.expires && site.keys.includes(proof.signer);
      if (plausible && (await checks.verify(proof.signer, proofContent(site.name, proof), proof.signature)))
        valid.push(proof);
    }
    return valid;
  }
}
