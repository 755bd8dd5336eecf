import { type Binary, type Bytes, concat } from "../format/bytes.ts";
import { keyOf } from "../format/digest.ts";
import { decodeFmd, type Fmd, fresh } from "../format/fmd.ts";
import { fitsPin, parsePin } from "../http/query.ts";
import { nothing, within } from "../shared/async.ts";
import { Download, type Found } from "../swarm/download.ts";
import { release, type Shelf } from "./engine.ts";
import type { Parts } from "./parts.ts";

const serves = 20;
/** How long other visitors have to deliver the module. */
const deliveryMs = 10_000;

/** The engine's module as an object of the swarm. Nobody signs it: the reader knows its digest. */
export class EngineShelf implements Shelf {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  async get(): Promise<Bytes | undefined> {
    const { site, checks, store, search, tabs } = this.#parts;
    if (!checks.canHash) return undefined;
    const key = await this.#key();
    const own = await store.get(key);
    const stored = own && (await this.#download({ fmd: own.fmd, holders: [], first: [] }));
    if (stored || !tabs.host) return stored;

    const want = { key, unsigned: true };
    const suits = async (fmd: Fmd): Promise<boolean> => !fmd.signer && fmd.length === release.length;
    const find = async (): Promise<Found | undefined> =>
      (await search.amongNeighbours(want, 0, suits)) ?? (await search.atNode(want, 0)).found;
    const found = await within(site.waitMs, find().catch(nothing));
    return found && this.#download(found);
  }

  async keep(wasm: Bytes): Promise<void> {
    const { clock, store, copies, uploads, engine } = this.#parts;
    const key = await this.#key();
    const own = await store.get(key);
    if (!clock.known || (own && fresh(own.fmd, clock.now()) && (await store.has(own.fmd)))) return;
    const described = await engine.call("describeSelf", { key, body: wasm, now: clock.now() }).catch(nothing);
    if (described && (await copies.keep(decodeFmd(described.fmd), serves, described.chunks)))
      await uploads.announce(key);
  }

  /** It goes over data channels only, as a node's own file is better compressed. */
  async #download(found: Found): Promise<Bytes | undefined> {
    const pin = parsePin(release.wasm);
    if (!pin || found.fmd.length !== release.length) return undefined;
    const download = new Download(this.#parts, found, 0, found.fmd.ids.length, true);
    const gather = async (): Promise<Bytes> => {
      const chunks: Bytes[] = [];
      for (let pieces = await download.take(); pieces?.length; pieces = await download.take()) {
        chunks.push(...pieces.map(({ data }) => data));
      }
      return concat(chunks);
    };
    const body = await within(deliveryMs, gather());
    download.close();
    return body && (await fitsPin(this.#parts.checks, pin, body)) ? body : undefined;
  }

  #key(): Promise<Binary> {
    return keyOf(this.#parts.checks, this.#parts.site.name, { method: "ENGINE", url: release.wasm });
  }
}
