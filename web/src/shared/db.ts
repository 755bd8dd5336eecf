import { within } from "./async.ts";

/**
 * The origin's one database. A release that changes its layout raises the version
 * and migrates. An older release then fails to open it, and runs from memory.
 */
const name = "crowdcache";
const version = 1;

/** Blobs and their sizes are keyed by [site, name]; settings, by a string. */
export type Table = "blobs" | "sizes" | "settings";
const tables: Table[] = ["blobs", "sizes", "settings"];

export function settled<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

export function committed(transaction: IDBTransaction): Promise<void> {
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve();
    transaction.onabort = () => reject(transaction.error);
  });
}

/** Resolves to undefined where storage is denied, as in some private modes. */
export async function openDatabase(): Promise<IDBDatabase | undefined> {
  try {
    const request = indexedDB.open(name, version);
    request.onupgradeneeded = () => {
      for (const table of tables) request.result.createObjectStore(table);
    };
    const db = await within(3000, settled(request));
    if (db) db.onversionchange = () => db.close();
    return db;
  } catch {
    return undefined;
  }
}

export async function deleteDatabase(): Promise<void> {
  try {
    await within(3000, settled(indexedDB.deleteDatabase(name)));
  } catch {
    // Where storage is denied there is none.
  }
}

/** Runs one request on the settings. They are all hints, so a failure is no value. */
export async function withSettings<T>(use: (table: IDBObjectStore) => IDBRequest): Promise<T | undefined> {
  const db = await openDatabase();
  try {
    return db && (await settled<T>(use(db.transaction("settings", "readwrite").objectStore("settings"))));
  } catch {
    return undefined;
  } finally {
    db?.close();
  }
}
