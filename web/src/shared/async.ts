/** Resolves to the promise's value, or to undefined once the time is up. */
export function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, ms, undefined);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

export const never = (): Promise<never> => new Promise(() => {});

export const randomId = (): string => crypto.getRandomValues(new Uint32Array(3)).join("-");

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** Turns events into values that one reader awaits in order. */
export class Queue<T> {
  readonly #items: T[] = [];
  #failure: { reason: unknown } | undefined;
  #wake = (): void => {};

  get length(): number {
    return this.#items.length;
  }

  push(item: T): void {
    this.#items.push(item);
    this.#wake();
  }

  /** Makes `take` throw, once the items that are there have been taken. */
  fail(reason: unknown): void {
    this.#failure ??= { reason };
    this.#wake();
  }

  async take(): Promise<T> {
    while (this.#items.length === 0) {
      if (this.#failure) throw this.#failure.reason;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    return this.#items.shift() as T;
  }
}
