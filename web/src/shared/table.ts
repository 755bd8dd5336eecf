const capacity = 1024;

/** A map whose entries lapse. When it is full the oldest goes. */
export class Table<V> {
  readonly #entries = new Map<string, [value: V, until: number]>();

  get(key: string): V | undefined {
    const [value, until = 0] = this.#entries.get(key) ?? [];
    return performance.now() < until ? value : undefined;
  }

  set(key: string, value: V, ms: number): void {
    this.#entries.delete(key);
    this.#entries.set(key, [value, performance.now() + ms]);
    trim(this.#entries, capacity);
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }
}

/** Removes the entries that were added first. */
export function trim<K>(entries: Map<K, unknown> | Set<K>, size: number): void {
  for (const key of entries.keys()) {
    if (entries.size <= size) return;
    entries.delete(key);
  }
}
