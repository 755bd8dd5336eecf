import type { Binary, Bytes } from "../format/bytes.ts";
import { type Checks, WebCrypto } from "../format/checks.ts";
import { nothing } from "../shared/async.ts";
import { callEngine } from "./engine.ts";
import { reports, site, tabs } from "./parts.ts";
import type { Tab } from "./tabs.ts";

/** WebCrypto, and the engine where that lacks Ed25519, or is absent as on plain http. */
export class LentChecks implements Checks {
  readonly #native = new WebCrypto();
  readonly #hashes = crypto.subtle !== undefined;
  /** Set if the engine must do some of the work. */
  #lent = !this.#hashes;
  /** The tab in which the engine has started. */
  #lender: Tab | undefined;

  /** These say whether a check can be made without waiting for the engine to load. */
  get canHash(): boolean {
    return this.#hashes || this.canVerify;
  }

  get canVerify(): boolean {
    return !this.#lent || this.#lender?.gone === false;
  }

  async probe(): Promise<void> {
    const [key] = site.keys;
    try {
      if (key) await this.#native.verify(key, new Uint8Array(1), key + key);
    } catch {
      this.#lent = true;
    }
  }

  /** Starts the engine if it is needed. The newest tab runs it, so this is due whenever one comes or goes. */
  async borrow(): Promise<void> {
    const [tab] = tabs.all;
    if (!this.#lent || !tab || tab === this.#lender) return;
    this.#lender = undefined;
    if ((await this.verify("", new Uint8Array(), "").catch(nothing)) === false) this.#lender = tab;
    reports.changed();
  }

  hash(data: Bytes, bits = 256): Promise<Binary> {
    return this.#hashes ? this.#native.hash(data, bits) : callEngine("hash", { data, bits });
  }

  verify(signer: Binary, message: Bytes, signature: Binary): Promise<boolean> {
    if (this.#lent) return callEngine("verify", [signer, message, signature]);
    return this.#native.verify(signer, message, signature);
  }
}
