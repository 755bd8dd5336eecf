import { nothing, within } from "../shared/async.ts";

/**
 * The origin's one database. A release that changes its layout raises the version
 * and migrates. An older release then fails to open it, and runs from memory.
 */
const name = "crowdcache";
const version = 1;

/** Blobs and their sizes are keyed by [site, name]; settings, by a string. */
const tables = ["blobs", "sizes", "settings"] as const;
type Tables = Record<(typeof tables)[number], IDBObjectStore>;

export function settled<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

export class Database {
  #opening: Promise<IDBDatabase | undefined> | undefined;
  /** The transaction that reads share until the end of this task. */
  #reading: Tables | undefined;

  /** Resolves to undefined if there is no such value, or no storage. */
  async get<T>(table: keyof Tables, key: IDBValidKey): Promise<T | undefined> {
    return this.read((tables) => tables[table].get(key));
  }

  async read<T>(ask: (tables: Tables) => IDBRequest<T>): Promise<T | undefined> {
    const db = await this.#open();
    const anew = (): IDBRequest<T> => {
      this.#reading = tablesOf(db?.transaction(tables));
      return ask(this.#reading);
    };
    const shared = async (): Promise<T> => settled(this.#reading ? ask(this.#reading) : anew());
    return shared()
      .catch(() => settled(anew()))
      .catch(nothing);
  }

  /** Runs a transaction, and rejects if it is not committed. */
  async write(change: (tables: Tables) => unknown): Promise<void> {
    const transaction = (await this.#open())?.transaction(tables, "readwrite", { durability: "relaxed" });
    const found = tablesOf(transaction);
    const committed = new Promise((resolve, reject) => {
      found.blobs.transaction.oncomplete = resolve;
      found.blobs.transaction.onabort = reject;
    });
    await Promise.all([change(found), committed]);
  }

  close(): void {
    void this.#opening?.then((db) => db?.close());
    this.#opening = undefined;
  }

  /** Resolves to undefined where storage is denied, as in some private modes. */
  #open(): Promise<IDBDatabase | undefined> {
    this.#opening ??= open().catch(nothing);
    return this.#opening;
  }

  /** Settings are all hints, so a failure to save one is no error. */
  async save(key: string, value: unknown): Promise<void> {
    await this.write(({ settings }) => settings.put(value, key)).catch(nothing);
  }
}

async function open(): Promise<IDBDatabase | undefined> {
  const request = indexedDB.open(name, version);
  request.onupgradeneeded = () => {
    for (const table of tables) request.result.createObjectStore(table);
  };
  const db = await within(3000, settled(request));
  // That lets a page delete it.
  if (db) db.onversionchange = () => db.close();
  return db;
}

function tablesOf(transaction: IDBTransaction | undefined): Tables {
  if (!transaction) throw new Error("closed");
  return Object.fromEntries(tables.map((table) => [table, transaction.objectStore(table)])) as Tables;
}
