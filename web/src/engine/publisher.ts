/**
 * Gets a miss into the swarm. A witness fetches and publishes it, and this browser holds it too if the
 * bytes agree. What the origin has signed, or a pin proves, the Go module publishes from here.
 */

import type { Bytes } from "../format/bytes.ts";
import { decodeFmd } from "../format/fmd.ts";
import { encode } from "../format/wire.ts";
import { messageOf, nothing } from "../shared/async.ts";
import { type EnginePage, engineRoute } from "../shared/protocol.ts";
import type { Miss, Services } from "./calls.ts";
import type { Module } from "./module.ts";
import { askWitness } from "./witness.ts";

/** What the Go module makes of a response. */
interface Publication {
  /** It has the origin's signature if one came, unchecked. */
  metadata: Bytes;
  /** Whether the body travels with the FMD. */
  inline: boolean;
  /** The HandoverChunk messages to send, if any. */
  handovers: Bytes[];
}

export class Publisher {
  readonly #miss: Miss;
  readonly #reader: Services;
  readonly #module: Module;
  readonly #page: EnginePage;
  #witnessed: Promise<boolean> | undefined;

  constructor(miss: Miss, reader: Services, module: Module, page: EnginePage) {
    this.#miss = miss;
    this.#reader = reader;
    this.#module = module;
    this.#page = page;
  }

  /** Resolves when the copy is kept, or has to wait for the module to load, or will not be kept. */
  async run(): Promise<boolean | undefined> {
    const { fetched, uploads, instead } = this.#miss;
    if (instead) return this.#askWitness().catch(() => false);
    const signed = uploads && Boolean(fetched?.headers.some(([name]) => name === "crowdcache-signature"));
    // The origin's signature makes a witness needless, unless others are waiting for the module to load.
    if (signed) void this.#reader.awaited().then(() => this.#fromWitness());
    else if (await this.#fromWitness()) return undefined;
    const body = await this.#reader.body();
    return void this.#fromHere(body, signed).catch(nothing);
  }

  async #fromHere(body: Bytes | undefined, signed: boolean): Promise<void> {
    const { fetched, uploads, pin } = this.#miss;
    const proven = signed || (uploads && pin !== undefined);
    if (body && proven && (await this.#throughModule(body).catch(nothing))) return;
    if (await this.#fromWitness()) return;
    // After a broken body the next in line fetches again.
    await this.#reader.end({ pass: body !== undefined || !fetched });
  }

  /** Resolves to whether a witness has published it. It is asked once. */
  #fromWitness(): Promise<boolean> {
    const { route, pin } = this.#miss;
    this.#witnessed ??= this.#askWitness().catch((error: unknown) => {
      const reason = messageOf(error);
      const noNode = reason === "no-peers" || reason === "closed";
      if (!pin && !noNode) this.#page.warn(`nothing signs ${route.match}, so it is not shared: ${reason}`);
      return false;
    });
    return this.#witnessed;
  }

  async #askWitness(): Promise<boolean> {
    const { route, site } = this.#miss;
    if (!route.members && site.keys.length === 0) return false;
    const fmd = await askWitness(this.#miss, this.#reader, this.#module);
    if (fmd && (await this.#reader.keep({ fmd, witnessed: true }))) return true;
    throw new Error("the witness's FMD does not hold: compare its site file and clock with the site's");
  }

  /** The Go module reads these by name, so none may be one that the build shortens. */
  #job(body: Bytes): object {
    const { asked, fetched, now, deflate } = this.#miss;
    const request = {
      method: asked.method,
      url: asked.url,
      headers: asked.headers,
      body: asked.body,
      pageOrigin: asked.crossOriginFrom,
      withCookies: asked.sendsCookies,
      seesCookies: asked.cookiesKnown,
    };
    const response = { status: fetched?.status, headers: fetched?.headers, body, sent: fetched?.asked, answered: now };
    return { ...response, request, compress: deflate, siteFile: siteFileOf(this.#page) };
  }

  /** Resolves to whether it has been published. */
  async #throughModule(body: Bytes): Promise<boolean> {
    const { inline, handovers, metadata } = await this.#module.call<Publication>("publish", this.#job(body));
    const fmd = decodeFmd(metadata);
    if (!(await this.#reader.keep({ fmd, witnessed: false }))) {
      const causes =
        "its key is not in the site file, its clock is wrong, a proxy changed the response, or it was purged";
      if (fmd.signer) this.#page.warn(`the origin's signature on ${this.#miss.route.match} does not hold: ${causes}`);
      return false;
    }

    const listing = { fmd, body: inline ? body : undefined };
    await this.#reader.end({ listing });
    if (inline) await this.#reader.upload(encode({ type: "handoverFmd", listing }));
    await Promise.all(handovers.map((message) => this.#reader.upload(message)));
    return true;
  }
}

/** Returns the site file as the reader has it. The module publishes itself like any pinned miss. */
function siteFileOf({ file, nodes: [node = ""] }: EnginePage): string {
  const parsed = JSON.parse(file.text);
  return JSON.stringify({ ...parsed, routes: [engineRoute(node), ...parsed.routes] });
}
