/** The messages of docs/protocol.md that a browser uses. Fields that it has no use for may be missing at the end. */

import { type Bytes, bigEndian, concat, prefixed, toBytes, utf8 } from "./bytes.ts";
import {
  bool,
  bytes,
  digest,
  type Given,
  int,
  list,
  metadata,
  type Struct,
  struct,
  text,
  type Value,
} from "./codec.ts";

/** The longest body whose chunks are handed over. */
export const maxHandover = 4 << 20;
/** The most chunks in one request. */
export const maxRun = 16;
/** The most holders, or nodes, in one reply. */
export const maxContacts = 8;

export const leaseAction = { take: 0, await: 1, release: 2, pass: 3 };
export const ruling = { passed: 0, granted: 1, taken: 2, listed: 3 };

const contact = struct({ id: text, addrs: list(text), browser: bool });
const listing = struct({ fmd: metadata, body: bytes, holders: list(contact) });
const want = struct({
  key: digest,
  unsigned: bool,
  triedMade: int,
  tried: list(text),
  serves: int,
  route: int,
  direct: bool,
  forms: int,
  stale: bool,
});
const proof = struct({ witness: contact, expires: int, signer: text, signature: text, boxKey: text });
const purge = struct({ target: digest, at: int, signer: text, signature: text });
const box = struct({ witness: text, sealed: bytes });
export const headerField = struct({ name: text, values: list(text) });

export type Contact = Value<typeof contact>;
export type Listing = Value<typeof listing>;
export type Want = Value<typeof want>;
export type Proof = Value<typeof proof>;
export type Purge = Value<typeof purge>;

export const browserAt = (id: string): Contact => ({ id, addrs: [], browser: true });

/** Each message's type byte and fields. */
const messages = {
  ack: [1, struct({})],
  refusal: [2, struct({ code: text })],
  handoverFmd: [3, struct({ listing })],
  requestFmd: [4, struct({ want, chunks: int, deflate: bool, hops: int, search: int })],
  replyFmd: [
    5,
    struct({ listing, nearer: list(contact), unlisted: bool, leased: bool, following: int, instead: bool }),
  ],
  requestChunk: [7, struct({ key: digest, first: int, ids: list(digest), replica: bool, route: int, deflate: bool })],
  replyChunk: [8, struct({ data: bytes, deflated: bytes })],
  announce: [9, struct({ key: digest, digest, made: int, signed: bool, addrs: list(text), gone: bool })],
  lease: [10, struct({ want, action: int, listing, failing: bool })],
  replyLease: [11, struct({ ruling: int, termMs: int, listing, waiting: int, failing: bool })],
  witness: [
    12,
    struct({
      method: text,
      url: text,
      headers: list(headerField),
      body: text,
      boxes: list(box),
      key: digest,
      instead: bool,
      forms: int,
    }),
  ],
  witnesses: [13, struct({ proofs: list(proof) })],
  relay: [14, struct({ from: contact, to: contact, message: bytes })],
  hello: [
    15,
    struct({ holds: digest, seeks: digest, shares: bool, received: int, pulls: bool, complaints: list(text) }),
  ],
  welcome: [
    16,
    struct({ id: text, stunPort: int, nodes: list(text), neighbour: text, neighbours: list(text), version: int }),
  ],
  signal: [17, struct({ payload: text })],
  purges: [24, struct({ purges: list(purge), spread: bool, depth: int, more: bool })],
  requestPurges: [25, struct({ since: int, sums: bytes, follow: bool, most: int })],
  requestPage: [26, struct({ page: digest, except: text, part: int, parts: int, deflate: bool })],
  page: [27, struct({ keys: list(digest) })],
} as const;

export type Type = keyof typeof messages;
type Fields<T extends Type> = Value<(typeof messages)[T][1]>;

/** A message as it is received. */
export type Message<T extends Type = Type> = { [K in T]: { type: K } & Fields<K> }[T];
/** A message to send. */
export type Outgoing = { [K in Type]: { type: K } & Given<Fields<K>> }[Type];

const byNumber = new Map<number, Type>(Object.entries(messages).map(([type, [number]]) => [number, type as Type]));

export function encode(message: Outgoing): Bytes {
  const [number, fields] = messages[message.type];
  return concat([Uint8Array.of(number), fields.encode(message as never)]);
}

/** Returns undefined for a type that is unknown here, and throws if the fields are malformed. */
export function decode(data: Bytes): Message | undefined {
  const type = byNumber.get(data[0] ?? 0);
  return type && ({ type, ...(messages[type][1] as Struct<object>).decode(data.subarray(1)) } as Message);
}

/** What a purge's signature covers. */
export function purgeContent(site: string, { target, at }: Purge): Bytes {
  return toBytes(`crowdcache purge\0${bigEndian(at, 8)}${target}${utf8(site)}`);
}

/** What a proof's signature covers. */
export function proofContent(site: string, { witness, expires, boxKey }: Proof): Bytes {
  const parts = [utf8(site), witness.id, boxKey, ...witness.addrs];
  return toBytes(`crowdcache witness\0${bigEndian(expires, 8)}${parts.map(prefixed).join("")}`);
}
