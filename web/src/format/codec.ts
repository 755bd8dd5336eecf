/** The protobuf wire format, as Go's package codec writes it. A field's number is its place in its struct. */

import { type Binary, type Bytes, Cursor, concat, malformed, toBinary, toBytes, varint } from "./bytes.ts";
import { decodeFmd, type Fmd } from "./fmd.ts";

const maxItems = 1024;
const varintType = 0;
const fixed64Type = 1;
const bytesType = 2;
const fixed32Type = 5;

/** A field's content on the wire. */
type Raw = number | Bytes;

export interface Field<T> {
  zero(): T;
  /** Takes one occurrence of the field. */
  read(raw: Raw, old: T): T;
  /** Returns the occurrences. An empty one is left out, unless it is an item of a list. */
  write(value: Given<T>): Raw[];
  repeated?: true;
}

/** A value to encode, in which any field may be left out. */
export type Given<T> = T extends Bytes | Fmd | string | number | boolean | undefined
  ? T
  : T extends (infer Item)[]
    ? Given<Item>[]
    : { [K in keyof T]?: Given<T[K]> | undefined };

export type Value<F> = F extends { zero(): infer T } ? T : never;

function numberOf(raw: Raw): number {
  if (typeof raw !== "number") throw malformed();
  return raw;
}

function bytesOf(raw: Raw): Bytes {
  if (typeof raw === "number") throw malformed();
  return raw;
}

export const int: Field<number> = {
  zero: () => 0,
  read(raw) {
    // The greatest of Go's int64 is rounded up to this.
    if (numberOf(raw) > 2 ** 63) throw malformed();
    return numberOf(raw);
  },
  write: (value) => [Math.floor(value)],
};

export const bool: Field<boolean> = {
  zero: () => false,
  read: (raw) => numberOf(raw) !== 0,
  write: (value) => [Number(value)],
};

export const bytes: Field<Bytes> = { zero: () => new Uint8Array(), read: bytesOf, write: (value) => [value] };

export const text: Field<Binary> = {
  zero: () => "",
  read: (raw) => toBinary(bytesOf(raw)),
  write: (value) => [toBytes(value)],
};

export const digest: Field<Binary> = {
  ...text,
  read(raw) {
    if (bytesOf(raw).length !== 32) throw malformed();
    return text.read(raw, "");
  },
};

export const metadata: Field<Fmd | undefined> = {
  zero: () => undefined,
  read: (raw) => decodeFmd(bytesOf(raw)),
  write: (value) => (value ? [value.encoded] : []),
};

export function list<T>(item: Field<T>): Field<T[]> {
  return {
    zero: () => [],
    read(raw, items) {
      if (items.push(item.read(raw, item.zero())) > maxItems) throw malformed();
      return items;
    },
    write: (items) => items.flatMap(item.write),
    repeated: true,
  };
}

export interface Struct<T> extends Field<T> {
  decode(data: Bytes): T;
  encode(value: Given<T>): Bytes;
}

export function struct<Shape extends Record<string, Field<unknown>>>(
  shape: Shape,
): Struct<{ [K in keyof Shape]: Value<Shape[K]> }> {
  type Values = Record<string, unknown>;
  const fields = Object.entries(shape);
  const zero = (): Values => Object.fromEntries(fields.map(([name, field]) => [name, field.zero()]));

  /** A struct that occurs again adds to the values that it had. */
  function read(data: Raw, values: Values): Values {
    for (const cursor = new Cursor(bytesOf(data)); cursor.left > 0; ) {
      const tag = cursor.varint();
      const type = tag % 8;
      const raw = readRaw(cursor, type);
      const [name, field] = fields[Math.floor(tag / 8) - 1] ?? [];
      if (tag < 8 || (field && type !== varintType && type !== bytesType)) throw malformed();
      if (name && field) values[name] = field.read(raw, values[name]);
    }
    return values;
  }

  function encode(values: Values): Bytes {
    const parts: Bytes[] = [];
    fields.forEach(([name, field], index) => {
      const tag = (index + 1) * 8;
      for (const raw of values[name] === undefined ? [] : field.write(values[name] as never)) {
        if (typeof raw === "number") {
          if (raw > 0) parts.push(toBytes(varint(tag + varintType) + varint(raw)));
        } else if (raw.length > 0 || field.repeated) {
          parts.push(toBytes(varint(tag + bytesType) + varint(raw.length)), raw);
        }
      }
    });
    return concat(parts);
  }

  const decode = (data: Bytes): Values => read(data, zero());
  return { zero, decode, encode, read, write: (values: Values) => [encode(values)] } as never;
}

function readRaw(cursor: Cursor, type: number): Raw {
  if (type === varintType) return cursor.varint();
  if (type === bytesType) return cursor.take(cursor.varint());
  if (type === fixed64Type) return cursor.take(8);
  if (type === fixed32Type) return cursor.take(4);
  throw malformed();
}
