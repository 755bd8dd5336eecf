import { type Binary, type Bytes, hex, toBinary } from "../format/bytes.ts";
import type { Fmd } from "../format/fmd.ts";
import { decodeRecord, encodeRecord, type StoredRecord } from "../format/record.ts";
import { calm, checks, config, database, reports, site } from "../reader/parts.ts";
import { loaded } from "../reader/reader.ts";
import { sleep } from "../shared/async.ts";
import { trim } from "../shared/table.ts";
import { settled } from "./database.ts";
import { surplus } from "./eviction.ts";

/** What is kept in memory. That is all there is where the database is missing or full. */
const memoryBytes = 32e6;
/** Writes gather for this long, or until they come to this much. */
const batchMs = 300;
const batchBytes = 8e6;
/** How many keys are remembered as used lately. Those are offered to others, and evicted last. */
const maxRecent = 512;
const maxNames = 256;

/** Null is a blob that is known not to be there. */
type Blob = Bytes | StoredRecord | null;
const sizeOf = (blob: Blob): number => 200 + (blob instanceof Uint8Array ? blob : (blob?.fmd.encoded ?? "")).length;

/** Records by key and chunks by digest. It reads no blob on opening, and writes behind its callers' backs. */
export class Store {
  /** The least recently used come first. */
  readonly #memory = new Map<string, Blob>();
  #memoryUsed = 0;
  #unsaved = new Map<string, Blob>();
  #unsavedBytes = 0;
  #saving = Promise.resolve();
  /** At least what the database holds. It is counted at the first write. */
  #diskUsed = Number.POSITIVE_INFINITY;
  /** All that the database may have, if that was little. It spares a first visit a read for each miss. */
  #names: Set<string | undefined> | undefined;
  #recent = new Set<Binary>();
  #complete = new WeakSet<Fmd>();

  async load(): Promise<void> {
    const [recent = [], keys] = await Promise.all([
      database.get<Binary[]>("settings", this.#recentSetting),
      database.read(({ sizes }) => sizes.getAllKeys(this.#all, maxNames)),
    ]);
    this.#recent = new Set(recent);
    if (keys && keys.length < maxNames) this.#names = new Set((keys as string[][]).map(([, name]) => name));
  }

  /** A longer body would push most of the others out. */
  get maxLength(): number {
    return config.cacheBytes / 2;
  }

  /** The latest first. */
  get recent(): Binary[] {
    return [...this.#recent].reverse();
  }

  used(key: Binary): void {
    this.#recent.delete(key);
    trim(this.#recent.add(key), maxRecent);
  }

  get(key: Binary): Promise<StoredRecord | undefined> {
    return this.#read(`r${hex(key)}`, async (data) => {
      const sound = (await checks.hash(data.subarray(0, -32))) === toBinary(data.subarray(-32));
      const record = sound ? decodeRecord(data) : undefined;
      return record?.fmd.key === key ? record : undefined;
    });
  }

  chunk(id: Binary): Promise<Bytes | undefined> {
    return this.#read(`c${hex(id)}`, async (data) => ((await checks.hash(data)) === id ? data : undefined));
  }

  /** Reports whether all of a body's chunks are here. */
  async has(fmd: Fmd): Promise<boolean> {
    if (this.#complete.has(fmd)) return true;
    for (const id of [...fmd.ids].reverse()) {
      const name = `c${hex(id)}`;
      if (!this.#memory.get(name) && !(await database.get("sizes", this.#keyOf(name)))) return false;
    }
    this.#complete.add(fmd);
    return true;
  }

  put(record: StoredRecord): void {
    this.#write(`r${hex(record.fmd.key)}`, record);
  }

  putChunk(id: Binary, data: Bytes): void {
    this.#write(`c${hex(id)}`, data);
  }

  delete(key: Binary): void {
    this.#write(`r${hex(key)}`, null);
  }

  get #recentSetting(): string {
    return `recent/${site.name}`;
  }

  get #all(): IDBKeyRange {
    return IDBKeyRange.bound([site.name], [site.name, []]);
  }

  #keyOf(name: string): IDBValidKey {
    return [site.name, name];
  }

  async #read<T extends Blob>(name: string, check: (data: Bytes) => Promise<T | undefined>): Promise<T | undefined> {
    if (!this.#memory.has(name)) {
      const data = this.#names?.has(name) !== false && (await database.get<Bytes>("blobs", this.#keyOf(name)));
      const blob = data instanceof Uint8Array ? await check(data) : undefined;
      // A write may have overtaken the read.
      if (!this.#memory.has(name)) this.#remember(name, blob ?? null);
    }
    const blob = this.#memory.get(name) ?? null;
    this.#remember(name, blob);
    return (blob ?? undefined) as T | undefined;
  }

  #remember(name: string, blob: Blob): void {
    this.#forget(name);
    this.#memory.set(name, blob);
    this.#memoryUsed += sizeOf(blob);
    for (const oldest of this.#memory.keys()) {
      if (this.#memoryUsed <= memoryBytes) break;
      this.#forget(oldest);
    }
  }

  #forget(name: string): void {
    const blob = this.#memory.get(name);
    if (blob !== undefined) this.#memoryUsed -= sizeOf(blob);
    this.#memory.delete(name);
  }

  #write(name: string, blob: Blob): void {
    this.#remember(name, blob);
    if (this.#names && this.#names.add(name).size > 8 * maxNames) this.#names = undefined;
    if (this.#unsaved.size === 0) void sleep(batchMs).then(() => calm.reached.then(() => loaded && this.save()));
    this.#unsaved.set(name, blob);
    this.#unsavedBytes += sizeOf(blob);
    if (this.#unsavedBytes > batchBytes) void this.save();
  }

  /** Resolves when all that has been put is in the database, or cannot be. */
  save(): Promise<void> {
    const batch = this.#unsaved;
    this.#diskUsed += this.#unsavedBytes;
    this.#unsaved = new Map();
    this.#unsavedBytes = 0;
    if (batch.size === 0) return this.#saving;
    this.#saving = this.#saving.then(() => this.#commit(batch)).catch(() => reports.warn("storage is full or denied"));
    return this.#saving;
  }

  async #commit(batch: Map<string, Blob>): Promise<void> {
    const encoded = await Promise.all(
      [...batch.values()].map((blob) => (blob && !(blob instanceof Uint8Array) ? encodeRecord(checks, blob) : blob)),
    );
    await database.write(async ({ blobs, sizes, settings }) => {
      const write = (name: string, data: Bytes | null | undefined): void => {
        const key = this.#keyOf(name);
        if (data) {
          blobs.put(data, key);
          sizes.put(data.length, key);
        } else {
          blobs.delete(key);
          sizes.delete(key);
        }
      };
      for (const [i, name] of [...batch.keys()].entries()) write(name, encoded[i]);
      settings.put([...this.#recent], this.#recentSetting);
      if (this.#diskUsed <= config.cacheBytes) return;

      const lengths: number[] = await settled(sizes.getAll(this.#all));
      this.#diskUsed = lengths.reduce((sum, length) => sum + length, 0);
      if (this.#diskUsed <= config.cacheBytes) return;

      const keys = (await settled(sizes.getAllKeys(this.#all))) as string[][];
      const records: Bytes[] = await settled(blobs.getAll(IDBKeyRange.bound(this.#keyOf("r"), this.#keyOf("s"))));
      const listed = new Map(keys.map(([, name = ""], i) => [name, lengths[i] ?? 0]));
      for (const name of surplus(listed, records, this.recent, 0.9 * config.cacheBytes)) {
        write(name, null);
        if (!this.#unsaved.has(name)) this.#forget(name);
        this.#diskUsed -= listed.get(name) ?? 0;
      }
      this.#complete = new WeakSet();
    });
  }
}
