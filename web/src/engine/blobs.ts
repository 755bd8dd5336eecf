import { committed, settled } from "../shared/db.ts";
import type { Bytes } from "../shared/protocol.ts";

/** The most that is kept in memory, where the database is missing, full or slow. */
export const memoryBytes = 32e6;

/** The bytes behind the engine's store, as store.Blobs. Writes go on behind its back. */
export class Blobs {
  readonly #db: IDBDatabase | undefined;
  readonly #site: string;
  readonly #warn: (message: string) => void;
  /** Blobs that the database does not have, or not yet. */
  readonly #unsaved = new Map<string, Bytes>();
  #unsavedBytes = 0;

  constructor(db: IDBDatabase | undefined, site: string, warn: (message: string) => void) {
    this.#db = db;
    this.#site = site;
    this.#warn = warn;
  }

  async get(name: string): Promise<Bytes | undefined> {
    const unsaved = this.#unsaved.get(name);
    if (unsaved || !this.#db) return unsaved;
    const stored: unknown = await settled(this.#db.transaction("blobs").objectStore("blobs").get([this.#site, name]));
    return stored instanceof Uint8Array ? (stored as Bytes) : undefined;
  }

  async put(name: string, data: Bytes): Promise<void> {
    this.#forget(name);
    const saved = this.#write(name, data);
    if (this.#unsavedBytes + data.length > memoryBytes) return saved;
    this.#unsaved.set(name, data);
    this.#unsavedBytes += data.length;
    saved.then(
      () => this.#unsaved.get(name) === data && this.#forget(name),
      () => this.#warn("storage is full or denied, so copies last only while this page is open"),
    );
  }

  delete(name: string): void {
    this.#forget(name);
    this.#write(name, undefined).catch(() => {}); // The next start finds it again.
  }

  async list(): Promise<[name: string, size: number][]> {
    try {
      const sizes = this.#db?.transaction("sizes").objectStore("sizes");
      if (!sizes) return [];
      const range = IDBKeyRange.bound([this.#site], [this.#site, []]);
      const [keys, values] = await Promise.all([settled(sizes.getAllKeys(range)), settled(sizes.getAll(range))]);
      return keys.map((key, i) => [String((key as string[])[1]), Number(values[i]) || 0]);
    } catch {
      return [];
    }
  }

  #forget(name: string): void {
    this.#unsavedBytes -= this.#unsaved.get(name)?.length ?? 0;
    this.#unsaved.delete(name);
  }

  async #write(name: string, data: Bytes | undefined): Promise<void> {
    if (!this.#db) throw new Error("storage is denied");
    const transaction = this.#db.transaction(["blobs", "sizes"], "readwrite", { durability: "relaxed" });
    const key = [this.#site, name];
    for (const [table, value] of [["blobs", data] as const, ["sizes", data?.length] as const]) {
      if (data) transaction.objectStore(table).put(value, key);
      else transaction.objectStore(table).delete(key);
    }
    transaction.commit();
    await committed(transaction);
  }
}
