import { deferred, within } from "../shared/async.ts";

/** A page without the tag never says that it has loaded. */
const maxLoadMs = 2000;

/** Holds back work that can wait, such as saving and announcing, while a page loads. */
export class Calm {
  #loaded = deferred();
  reached: Promise<unknown> = Promise.resolve();

  navigating(): void {
    this.#loaded.resolve();
    this.#loaded = deferred();
    this.reached = within(maxLoadMs, this.#loaded.promise);
  }

  /** Returns what a new page calls once it has loaded. By then another may be loading, which that leaves alone. */
  opening(): () => void {
    return this.#loaded.resolve;
  }
}
