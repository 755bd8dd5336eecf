import { type Bytes, concat, toBytes } from "../format/bytes.ts";

const curve = { name: "ECDH", namedCurve: "P-256" };

/** Seals a message to a witness, as internal/swarm/box describes. It rejects on plain http. */
export async function seal(to: Bytes, message: Bytes): Promise<Bytes> {
  const { subtle } = crypto;
  const own = await subtle.generateKey(curve, false, ["deriveBits"]);
  const from = new Uint8Array(await subtle.exportKey("raw", own.publicKey));
  const witness = await subtle.importKey("raw", to, curve, false, []);
  const secret = await subtle.deriveBits({ name: "ECDH", public: witness }, own.privateKey, 256);
  const key = await subtle.deriveKey(
    {
      name: "HKDF",
      hash: "SHA-256",
      salt: new Uint8Array(),
      info: concat([toBytes("crowdcache box"), from, to]),
    },
    await subtle.importKey("raw", secret, "HKDF", false, ["deriveKey"]),
    { name: "AES-GCM", length: 256 },
    false,
    ["encrypt"],
  );
  const sealed = await subtle.encrypt({ name: "AES-GCM", iv: new Uint8Array(12) }, key, message);
  return concat([from, new Uint8Array(sealed)]);
}
