/** Counts what comes from other visitors, so that the site's owner can see what that saves. */
export class Meter {
  #bytes = 0;

  add(bytes: number): void {
    this.#bytes += bytes;
  }

  /** Returns the bytes since the last call. */
  take(): number {
    const bytes = this.#bytes;
    this.#bytes = 0;
    return bytes;
  }
}
