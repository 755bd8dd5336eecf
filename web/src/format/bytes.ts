export type Bytes = Uint8Array<ArrayBuffer>;

/**
 * A string with one character for each byte. Keys, digests, peer IDs and header values
 * are kept this way, so that they compare with === and can key a Map.
 */
export type Binary = string;

export function toBytes(binary: Binary): Bytes {
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

export function toBinary(bytes: Uint8Array): Binary {
  const step = 8192; // Engines limit a call's arguments.
  let binary = "";
  for (let at = 0; at < bytes.length; at += step) {
    binary += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + step));
  }
  return binary;
}

export const utf8 = (text: string): Binary => toBinary(new TextEncoder().encode(text));

export const hex = (binary: Binary): string =>
  binary.replace(/./gs, (byte) => (256 + byte.charCodeAt(0)).toString(16).slice(1));

/** Decodes either alphabet, padded or not. What is malformed gives "". */
export function fromBase64(text: string): Binary {
  try {
    return atob(text.replaceAll("-", "+").replaceAll("_", "/").replace(/=+$/, ""));
  } catch {
    return "";
  }
}

export function concat(parts: Uint8Array[]): Bytes {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function varint(value: number): Binary {
  return value < 128
    ? String.fromCharCode(value)
    : String.fromCharCode(128 + (value % 128)) + varint(Math.floor(value / 128));
}

/** A string after its length. */
export const prefixed = (binary: Binary): Binary => varint(binary.length) + binary;

export function bigEndian(value: number, size: number): Binary {
  return size === 0 ? "" : bigEndian(Math.floor(value / 256), size - 1) + String.fromCharCode(value % 256);
}

export const malformed = (): Error => new Error("malformed");

/** Reads bytes in order, and throws at their end. */
export class Cursor {
  readonly #bytes: Bytes;
  #at = 0;

  constructor(bytes: Bytes) {
    this.#bytes = bytes;
  }

  get left(): number {
    return this.#bytes.length - this.#at;
  }

  take(length: number): Bytes {
    if (length > this.left) throw malformed();
    this.#at += length;
    return this.#bytes.subarray(this.#at - length, this.#at);
  }

  binary(length: number): Binary {
    return toBinary(this.take(length));
  }

  bigEndian(size: number): number {
    return this.take(size).reduce((value, byte) => value * 256 + byte, 0);
  }

  varint(): number {
    let value = 0;
    for (let shift = 0; shift < 70; shift += 7) {
      const byte = this.#bytes[this.#at++];
      if (byte === undefined || byte >= 2 ** (64 - shift)) break;
      value += (byte % 128) * 2 ** shift;
      if (byte < 128) return value;
    }
    throw malformed();
  }
}
