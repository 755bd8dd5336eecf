import type { Binary, Bytes } from "../format/bytes.ts";
import { type Checks, WebCrypto } from "../format/checks.ts";
import type { Parts } from "./parts.ts";

type Needs = Pick<Parts, "site" | "engine">;

/** WebCrypto, and the engine where that lacks Ed25519, or is absent as on plain http. */
export class LentChecks implements Checks {
  readonly #parts: Needs;
  readonly #native = new WebCrypto();
  readonly #hashes = crypto.subtle !== undefined;
  /** Set if the engine must do some of the work. */
  lent = !this.#hashes;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** These say whether a check can be made without waiting for the engine to load. */
  get canHash(): boolean {
    return this.#hashes || this.canVerify;
  }

  get canVerify(): boolean {
    return !this.lent || this.#parts.engine.state === "running";
  }

  async probe(): Promise<void> {
    const [key] = this.#parts.site.keys;
    try {
      if (key) await this.#native.verify(key, new Uint8Array(1), key + key);
    } catch {
      this.lent = true;
    }
  }

  hash(data: Bytes, bits = 256): Promise<Binary> {
    return this.#hashes ? this.#native.hash(data, bits) : this.#parts.engine.call("hash", { data, bits });
  }

  verify(signer: Binary, message: Bytes, signature: Binary): Promise<boolean> {
    if (this.lent) return this.#parts.engine.call("verify", { signer, message, signature });
    return this.#native.verify(signer, message, signature);
  }
}
