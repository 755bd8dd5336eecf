import type { Binary, Bytes } from "../format/bytes.ts";
import { type Fmd, sameBody } from "../format/fmd.ts";
import {
  browserAt,
  type Contact,
  type Listing,
  type Message,
  maxContacts,
  type Outgoing,
  type Want,
} from "../format/wire.ts";
import { checks, copies, mesh, neighbours, node, purges, site, tabs } from "../reader/parts.ts";
import { nothing } from "../shared/async.ts";
import type { Source } from "../shared/protocol.ts";
import { firstChunks, inflates } from "./chunks.ts";
import type { Found } from "./download.ts";
import { failure, type Next } from "./link.ts";
import type { Neighbour } from "./neighbours.ts";

/** The most neighbours that are asked for one object. */
const maxAsked = 4;

export type Wanted = Pick<Want, "key"> & Partial<Want>;

/** What the node says of a key: a listing, or else who gives out its lease. */
export interface Located {
  found: Found | undefined;
  arbiters: Contact[];
  /** Set if a witness would fetch the key in this browser's place. */
  instead?: boolean;
}

/** Finds FMDs, and checks their signatures and any chunks that come with them. */
export class Search {
  /** The neighbour that last had what was wanted. */
  #helpful: Binary | undefined;

  /**
   * Asks neighbours, of which one may send the first chunks at once. It resolves to the first FMD that
   * `suits`, with that neighbour as its holder. Others that have the same body are added as they answer.
   */
  async amongNeighbours(
    want: Wanted,
    chunks: number,
    suits: (fmd: Fmd) => Promise<boolean>,
  ): Promise<Found | undefined> {
    const helpful = ({ id }: Neighbour): number => Number(id === this.#helpful);
    const asked = purges.caughtUp ? neighbours.open.sort((a, b) => helpful(b) - helpful(a)).slice(0, maxAsked) : [];
    const answers = asked.map(async (neighbour, i) => {
      const found = await this.#askNeighbour(neighbour, want, i === 0 ? chunks : 0);
      const plausible = found && (found.fmd.signer || want.unsigned) && !purges.doubts(found.fmd);
      return plausible && (await suits(found.fmd)) ? found : undefined;
    });
    const any = (): Promise<Found | undefined> =>
      Promise.any(answers.map(async (answer) => (await answer) ?? Promise.reject())).catch(nothing);
    const found = (chunks > 0 ? await answers[0] : undefined) ?? (await any());
    if (!found) return undefined;
    this.#helpful = found.holders[0]?.id;
    for (const answer of answers) {
      void answer.then(
        (other) => other && other !== found && sameBody(other.fmd, found.fmd) && found.holders.push(...other.holders),
      );
    }
    return found;
  }

  /** Has the node walk the DHT. It may send the first chunks itself. With no node, neighbours search. */
  async atNode(want: Wanted, chunks: number): Promise<Located> {
    const found = node.url ? undefined : await mesh.find(want).catch(nothing);
    if (found) return { found, arbiters: [] };
    return node.ask(request({ ...want, direct: Boolean(tabs.host) }, chunks), site.waitMs, async (next) => {
      const reply = await next(["replyFmd"]);
      const found = await this.listed(reply.listing, await this.#first(reply, next));
      return { found, arbiters: reply.nearer.slice(0, maxContacts), instead: reply.instead };
    });
  }

  /** Takes a listing that came by way of the node, which lists nothing that was purged. */
  async listed(listing: Listing, first?: Bytes[]): Promise<Found | undefined> {
    const chunks = first ?? (await this.#first({ listing, following: 0 }));
    const found = await this.#check(listing, chunks, "node");
    if (found) purges.clear(found.fmd);
    return found;
  }

  /** Resolves to the holders that the node now knows for a key. What they send is checked as ever. */
  async holders(want: Wanted): Promise<Contact[]> {
    return (await this.atNode(want, 0).catch(nothing))?.found?.holders ?? [];
  }

  /** Resolves to the IDs of those that are browsers. */
  async browsers(key: Binary): Promise<Binary[]> {
    return (await this.holders({ key })).flatMap(({ id, browser }) => (browser ? id : []));
  }

  async #askNeighbour({ id, link }: Neighbour, want: Wanted, chunks: number): Promise<Found | undefined> {
    const read = async (next: Next): Promise<Found | undefined> => {
      const reply = await next(["replyFmd"], site.waitMs / 10);
      if (reply.following > chunks) throw new Error(failure.corrupt);
      const listing = { ...reply.listing, holders: [browserAt(id)] };
      return this.#check(listing, await this.#first(reply, next), "peer");
    };
    return link
      .ask(request(want, chunks), site.waitMs / 4, read)
      .catch((error: unknown) => void neighbours.blame(id, error));
  }

  async #first(reply: Pick<Message<"replyFmd">, "listing" | "following">, next?: Next): Promise<Bytes[]> {
    return Promise.all(await firstChunks(checks, reply, next));
  }

  async #check({ fmd, holders }: Listing, first: Bytes[], source: Source): Promise<Found | undefined> {
    if (!fmd) return undefined;
    if (!(await copies.genuine(fmd))) throw new Error(forged(site.keys, fmd));
    return { fmd, holders: holders.slice(0, maxContacts), first: first.map((data) => ({ data, source })) };
  }
}

/** A peer that passes on another key's signature may only have another site file. */
export const forged = (keys: Binary[], fmd: Fmd): string => (keys.includes(fmd.signer) ? failure.corrupt : "untrusted");

function request(want: Wanted, chunks: number): Outgoing {
  return { type: "requestFmd", want, chunks, deflate: inflates };
}
