// What web/src/format makes of each group's input.

import "./decompression.js";
import { checks, reader, text } from "./reader.js";

const { toBytes, utf8 } = reader;

/** Returns undefined if `decode` refuses its input. Any other error is a fault of its own. */
function unlessMalformed(decode) {
  try {
    return decode();
  } catch (error) {
    if (error.message !== "malformed") throw error;
    return undefined;
  }
}

export const formatGroups = {
  "canonical URLs": ({ url, ignored }) => reader.canonicalUrl(url, (name) => ignored.includes(name)),

  async keys({ site, ...keyed }) {
    const key = await reader.keyOf(checks, text(site), keyed);
    return { key, field: reader.keyField(key) };
  },

  async "site files"(file) {
    const site = reader.parseSite(text(file));
    const routes = await Promise.all(site.routes.map(describeRoute));
    return { ...site, name: utf8(site.name), nodes: site.nodes.map(utf8), routes };
  },

  routes({ site: file, url }) {
    const site = reader.parseSite(text(file));
    const route = reader.routeOf(site, url);
    return route && { index: site.routes.indexOf(route), keyedUrl: reader.keyedUrl(route, url) };
  },

  FMDs({ data, now }) {
    const fmd = unlessMalformed(() => reader.decodeFmd(toBytes(data)));
    return fmd && { ...without(fmd, "encoded"), fresh: reader.fresh(fmd, now) };
  },

  "FMD signatures": ({ data, keys }) => reader.signedBy(checks, keys, reader.decodeFmd(toBytes(data))),

  async chunks({ pattern, fmd: encoded }) {
    const fmd = reader.decodeFmd(toBytes(encoded));
    const chunks = reader.split(new Uint8Array(Buffer.alloc(fmd.length, pattern, "latin1")));
    const idOf = async (chunk, i) => {
      const damaged = chunk.with(0, chunk[0] ^ 1);
      const told = (await reader.isChunk(checks, fmd, i, chunk)) && !(await reader.isChunk(checks, fmd, i, damaged));
      return told && checks.hash(chunk);
    };
    return { ids: await Promise.all(chunks.map(idOf)), lengths: chunks.map((_, i) => reader.chunkLength(fmd, i)) };
  },

  limits: (name) => reader[name],

  "messages to decode"(data) {
    const message = unlessMalformed(() => reader.decode(toBytes(data)) ?? "unknown");
    return message?.type === "witness" ? { ...message, headers: asGoMap(message.headers) } : message;
  },

  "messages to encode": (message) =>
    reader.encode(revive(message, reader.decode(reader.encode({ type: message.type })))),

  purges({ site, message }) {
    const [purge] = reader.decode(toBytes(message)).purges;
    return checks.verify(purge.signer, reader.purgeContent(text(site), purge), purge.signature);
  },

  proofs({ site, message }) {
    const [proof] = reader.decode(toBytes(message)).proofs;
    return checks.verify(proof.signer, reader.proofContent(text(site), proof), proof.signature);
  },

  "records to decode": (blob) => reader.decodeRecord(toBytes(blob)),
  "records to encode": (record) => reader.encodeRecord(checks, revive(record)),
  notes: ({ key, at }) => reader.encodeRecord(checks, reader.noteOf(key, at)),

  "compressible types": reader.compressible,

  async "deflated chunks"(stream) {
    const data = await reader.inflate(toBytes(stream), reader.chunkSize);
    return data && { length: data.length, id: await checks.hash(data) };
  },
};

const without = (object, ...names) =>
  Object.fromEntries(Object.entries(object).filter(([name]) => !names.includes(name)));

async function describeRoute(route) {
  return {
    ...without(
      route,
      "pattern",
      "subdomains",
      "upper",
      "lower",
      "tables",
      "ignoreCookies",
      "slices",
      "referer",
      "responseHeaders",
    ),
    id: await reader.routeId(checks, route),
    match: utf8(route.match),
    nodes: route.nodes.map(utf8),
    ignoreParams: route.ignoreParams.map(utf8),
  };
}

/** Go keeps a header in a map, where the last field of a name counts. */
function asGoMap(headers) {
  const byName = new Map(headers.map((field) => [field.name, field]));
  return [...byName].sort(reader.byName).map(([, field]) => field);
}

/** Undoes `plain`. `empty` is a value of the same type, which shows where there are bytes. */
function revive(value, empty, name) {
  if (name === "fmd") return value ? reader.decodeFmd(toBytes(value)) : undefined;
  if (empty instanceof Uint8Array || name === "sealed") return toBytes(value);
  if (Array.isArray(value)) return value.map((item) => revive(item));
  if (typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, revive(item, empty?.[key], key)]));
}
