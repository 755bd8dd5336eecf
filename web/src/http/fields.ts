/** Parsers of HTTP fields. They agree with Go's package policy on what is well formed. */

export type Directives = Map<string, string>;

/** Returns the members of a comma-separated field. A comma within quotes separates nothing. */
export function members(field: string | null | undefined): string[] {
  const found = field?.match(/(?:"(?:\\.|[^"])*"?|[^,"])+/g) ?? [];
  return found.map((member) => member.trim()).filter(Boolean);
}

export const names = (field: string | null | undefined): string[] => members(field?.toLowerCase());

/** Parses a field as Cache-Control. The first of two directives with one name counts, but no-cache adds up. */
export function directives(field: string | null): Directives {
  const found: Directives = new Map();
  for (const member of names(field)) {
    const [, name = "", argument = ""] = /^([^=]*)=?(.*)$/.exec(member) ?? [];
    const [old, value] = [found.get(name), argument.replace(/^"(.*)"$/, "$1")];
    if (old === undefined) found.set(name, value);
    else if (name === "no-cache") found.set(name, old && argument && `${old},${value}`);
  }
  // "max-age=60; private" means nothing but private.
  const unquoted = (field ?? "").toLowerCase().replace(/"(?:\\.|[^"\\])*"/g, " ");
  for (const word of unquoted.match(/(?<![\w=-])(private|no-store|no-cache)(?![\w-])/g) ?? []) {
    if (!found.has(word)) found.set(word, "");
  }
  return found;
}

const key = "[a-z*][a-z\\d_.*-]*";
const item = `(?:-?\\d+(?:\\.\\d+)?|"(?:\\\\.|[^"\\\\])*"|\\?[01]|[A-Za-z*][^ ",;=]*|:[^:]*:|\\([^)]*\\))`;
const entry = `${key}(?:=${item})?(?:; *${key}(?:=${item})?)*`;
const dictionary = new RegExp(`^${entry}(?:\\s*,\\s*${entry})*$`);

/** Returns the directives of a valid CDN-Cache-Control, which take the place of Cache-Control and Expires. */
export function targeted(headers: Headers): Directives | undefined {
  const field = headers.get("cdn-cache-control") ?? "";
  if (!dictionary.test(field)) return undefined;
  const found: Directives = new Map();
  for (const member of members(field)) {
    const [, name = "", value = ""] = /^([^=;]*)=?("[^"]*"|[^;]*)/.exec(member) ?? [];
    if (value === "?0") found.delete(name);
    else if (name === "no-cache") found.set(name, value.replace(/"|^\?1$/g, ""));
    else found.set(name, value);
  }
  return found;
}

/** Returns the directives that govern a response in a shared cache. */
export const control = (headers: Headers): Directives => targeted(headers) ?? directives(headers.get("cache-control"));

/** Parses delta-seconds into milliseconds. What is not a number counts as zero. */
export const deltaMs = (text: string | null | undefined): number =>
  /^\d+$/.test(text ?? "") ? 1000 * Math.min(Number(text), 2 ** 31) : 0;

/** Parses an HTTP date into Unix milliseconds, or NaN. Date.parse alone would take almost anything. */
export function date(text: string | null): number {
  const valid = /^[a-z]+(, \d\d[ -][a-z]{3}[ -]\d+ [\d:]{8} gmt| [a-z]{3} [ \d]\d [\d:]{8} \d{4})$/i.test(text ?? "");
  return valid ? Date.parse(`${text?.replace(/ gmt/i, "")} GMT`) : Number.NaN;
}

const travelling = new RegExp(
  `^(${[
    "accept-ranges|allow|(cdn-)?cache-control|content-(disposition|language|location|type)|etag|expires",
    "last-modified|link|location|retry-after|surrogate-key|vary|x-robots-tag",
    "access-control-(allow-(credentials|headers|methods|origin)|expose-headers|max-age)",
    "content-security-policy(-report-only)?|(cross-origin-(embedder|opener|resource)|permissions|referrer)-policy",
    "origin-agent-cluster|strict-transport-security|timing-allow-origin|x-content-type-options|x-frame-options",
  ].join("|")})$`,
);

/** Reports whether a response field goes to other peers. */
export const travels = (name: string): boolean => travelling.test(name);

/** Reports whether no-cache is about the whole response. It is taken to be if it names a field that travels. */
export function noCache(found: Directives): boolean {
  const withheld = names(found.get("no-cache"));
  return found.has("no-cache") && (withheld.length === 0 || withheld.some(travels));
}
