import { type Binary, type Bytes, hex } from "../format/bytes.ts";
import { decodeRecord, type StoredRecord } from "../format/record.ts";

/**
 * Returns the names of the blobs that must go for the rest to fit. Notes stay first, then the
 * `recent` keys in their order, then the youngest copies. A chunk stays with any record that has it.
 */
export function surplus(sizes: Map<string, number>, records: Bytes[], recent: Binary[], room: number): string[] {
  const ranks = new Map(recent.map((key, rank) => [key, rank]));
  const rankOf = ({ fmd, note }: StoredRecord): number => (note ? -1 : (ranks.get(fmd.key) ?? recent.length));
  const ranked = records
    .flatMap((data) => decodeRecord(data) ?? [])
    .sort((a, b) => rankOf(a) - rankOf(b) || b.fmd.made - a.fmd.made);

  const going = new Set(sizes.keys());
  let left = room;
  for (const { fmd } of ranked) {
    const names = new Set([`r${hex(fmd.key)}`, ...fmd.ids.map((id) => `c${hex(id)}`)]);
    for (const name of names) left -= going.has(name) ? (sizes.get(name) ?? 0) : 0;
    if (left < 0) break;
    for (const name of names) going.delete(name);
  }
  return [...going];
}
