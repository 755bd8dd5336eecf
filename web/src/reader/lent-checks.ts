import type { Binary, Bytes } from "../format/bytes.ts";
import { type Checks, WebCrypto } from "../format/checks.ts";
import { nothing } from "../shared/async.ts";
import { engine, reports, site, tabs } from "./parts.ts";

/** WebCrypto, and the engine where that lacks Ed25519, or is absent as on plain http. */
export class LentChecks implements Checks {
  readonly #native = new WebCrypto();
  readonly #hashes = crypto.subtle !== undefined;
  /** Set if the engine must do some of the work. */
  #lent = !this.#hashes;

  /** These say whether a check can be made without waiting for the engine to load. */
  get canHash(): boolean {
    return this.#hashes || this.canVerify;
  }

  get canVerify(): boolean {
    return !this.#lent || engine.running;
  }

  async probe(): Promise<void> {
    const [key] = site.keys;
    try {
      if (key) await this.#native.verify(key, new Uint8Array(1), key + key);
    } catch {
      this.#lent = true;
    }
  }

  /** Starts the engine if it is needed. It ends with its tab, so this is due whenever one comes or goes. */
  async borrow(): Promise<void> {
    if (this.canVerify || tabs.all.length === 0) return;
    await this.verify("", new Uint8Array(), "").catch(nothing);
    reports.changed();
  }

  hash(data: Bytes, bits = 256): Promise<Binary> {
    return this.#hashes ? this.#native.hash(data, bits) : engine.call("hash", { data, bits });
  }

  verify(signer: Binary, message: Bytes, signature: Binary): Promise<boolean> {
    if (this.#lent) return engine.call("verify", { signer, message, signature });
    return this.#native.verify(signer, message, signature);
  }
}
