/** Resolves to the promise's value, or to undefined once the time is up. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, ms, undefined);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

export const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

/** For `catch`, where a failure only means that there is no result. */
export const nothing = (): undefined => undefined;

export const randomId = (): string => Math.random().toString(36).slice(2);

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve: (value: T) => void = nothing;
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}

/** Turns events into values that one reader awaits in order. */
export class Queue<T> {
  readonly #items: T[] = [];
  #pushed = deferred();

  push(item: T): void {
    this.#items.push(item);
    this.#pushed.resolve();
  }

  /** Resolves to undefined if nothing comes in time. */
  async take(ms: number): Promise<T | undefined> {
    if (this.#items.length === 0) {
      this.#pushed = deferred();
      await within(ms, this.#pushed.promise);
    }
    return this.#items.shift();
  }
}

/** Admits a number of holders at once, and the rest in turn. */
export class Semaphore {
  readonly #waiting: (() => void)[] = [];
  #free: number;

  constructor(size: number) {
    this.#free = size;
  }

  async acquire(): Promise<void> {
    if (this.#free-- <= 0) await new Promise<void>((admit) => this.#waiting.push(admit));
  }

  release(): void {
    this.#free++;
    this.#waiting.shift()?.();
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    await this.acquire();
    return task().finally(() => this.release());
  }
}
