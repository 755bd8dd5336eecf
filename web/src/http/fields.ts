/** Parsers of HTTP fields. They agree with Go's package policy on what is well formed. */

export type Directives = Map<string, string>;

/** Returns the members of a comma-separated field. A comma within quotes separates nothing. */
export function members(field: string | null | undefined): string[] {
  const found = field?.match(/(?:"(?:\\.|[^"])*"?|[^,"])+/g) ?? [];
  return found.map((member) => member.trim()).filter(Boolean);
}

export const names = (field: string | null | undefined): string[] => members(field?.toLowerCase());

/** Parses a field as Cache-Control. The first of two directives with one name counts. */
export function directives(field: string | null): Directives {
  const pairs = names(field).map((member) => member.replaceAll('"', "").split("=") as [string, string?]);
  return new Map(pairs.reverse().map(([name, argument = ""]) => [name, argument]));
}

/** Returns the directives that govern a response in a shared cache. */
export const control = (headers: Headers): Directives =>
  directives(headers.get("cdn-cache-control") || headers.get("cache-control"));

/** Parses delta-seconds into milliseconds. What is not a number counts as zero. */
export const deltaMs = (text: string | null | undefined): number =>
  /^\d+$/.test(text ?? "") ? 1000 * Math.min(Number(text), 2 ** 31) : 0;

/** Parses an HTTP date into Unix milliseconds, or NaN. Date.parse alone would take almost anything. */
export function date(text: string | null): number {
  const valid = /^[a-z]+(, \d\d[ -][a-z]{3}[ -]\d+ [\d:]{8} gmt| [a-z]{3} [ \d]\d [\d:]{8} \d{4})$/i.test(text ?? "");
  return valid ? Date.parse(`${text?.replace(/ gmt/i, "")} GMT`) : Number.NaN;
}
