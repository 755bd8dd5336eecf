// What web/src/http makes of each group's input.

import { checks, reader, text } from "./reader.js";

const { toBytes } = reader;

function match({ site, asked }) {
  const body = asked.body === null ? undefined : toBytes(asked.body);
  return reader.match(checks, reader.parseSite(text(site)), { ...asked, body });
}

export const httpGroups = {
  async queries(given) {
    const query = await match(given);
    if (typeof query === "string") return query;
    const { key, reduced, shared, whole } = query;
    return {
      ...{ key, reduced, shared },
      resource: await reader.resourceKey(checks, shared.url),
      target: await reader.urlTarget(checks, reader.parseSite(text(given.site)), shared.url),
      // Go's Whole is also false for these two, which the reader deals with elsewhere.
      whole: given.asked.navigation || query.control.has("only-if-cached") ? undefined : whole,
    };
  },

  pins({ integrity, body }) {
    const pin = reader.parsePin(integrity);
    return pin && reader.fitsPin(checks, pin, toBytes(body));
  },

  tags: (field) => reader.tagTargets(checks, field),

  "Cache-Status values": ({ source, reason, staleMs }) => reader.cacheStatus(source, reason, staleMs),

  async views(given) {
    const fmd = reader.decodeFmd(toBytes(given.fmd));
    return reader.viewOf(await match(given), fmd, reader.headersOf(fmd, given.vouched), given.now);
  },

  async "uses of a copy"(given) {
    const copy = [await match(given), reader.decodeFmd(toBytes(given.fmd)), given.now];
    return { use: reader.useOf(...copy), staleIfError: reader.staleIfError(...copy) };
  },

  async responses(given) {
    const query = await match(given);
    const headers = new Headers(given.headers);
    const reason = reader.unshareable(query, given.status, headers, given.now);
    return {
      unshareable: { reason, whether: reason !== "", nothing: null }[given.compared],
      selects: reader.selects(query, headers),
      refusal: reader.refusal(query, given.status, headers),
    };
  },
};
