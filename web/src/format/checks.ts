import { type Binary, type Bytes, toBinary, toBytes } from "./bytes.ts";

/** The cryptography that reading takes. WebCrypto has it, and where that falls short the engine does. */
export interface Checks {
  /** `bits` chooses among SHA-256, the default, SHA-384 and SHA-512. */
  hash(data: Bytes, bits?: number): Promise<Binary>;
  /** Checks an Ed25519 signature. */
  verify(signer: Binary, message: Bytes, signature: Binary): Promise<boolean>;
}

/** Its methods reject where the browser lacks the algorithm, or on plain http. */
export class WebCrypto implements Checks {
  /** Only a site's own keys get here. */
  readonly #keys = new Map<Binary, Promise<CryptoKey>>();

  async hash(data: Bytes, bits = 256): Promise<Binary> {
    return toBinary(new Uint8Array(await crypto.subtle.digest(`SHA-${bits}`, data)));
  }

  async verify(signer: Binary, message: Bytes, signature: Binary): Promise<boolean> {
    const key = this.#keys.get(signer) ?? crypto.subtle.importKey("raw", toBytes(signer), "Ed25519", false, ["verify"]);
    this.#keys.set(signer, key);
    return crypto.subtle.verify("Ed25519", await key, toBytes(signature), message);
  }
}
