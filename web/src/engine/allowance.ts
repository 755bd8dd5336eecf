import { withSettings } from "../shared/db.ts";

const dayMs = 24 * 60 * 60 * 1000;

interface Spent {
  day: number;
  bytes: number;
}

/** What a visitor may still upload today, across page loads. */
export class Allowance {
  readonly #perDay: number;
  readonly #now: () => number;
  #spent: Spent = { day: 0, bytes: 0 };
  #saving = false;

  constructor(perDay: number, now: () => number) {
    this.#perDay = perDay;
    this.#now = now;
  }

  async load(): Promise<void> {
    this.#spent = (await withSettings<Spent>((table) => table.get("uploaded"))) ?? this.#spent;
  }

  get left(): number {
    const day = Math.floor(this.#now() / dayMs);
    if (day !== this.#spent.day) this.#spent = { day, bytes: 0 };
    return this.#perDay - this.#spent.bytes;
  }

  /** Takes bytes from the allowance. If they do not fit, the rest is forfeit too. */
  spend(bytes: number): boolean {
    const fits = bytes <= this.left;
    this.#spent.bytes = fits ? this.#spent.bytes + bytes : Math.max(this.#perDay, this.#spent.bytes);
    if (!this.#saving) {
      this.#saving = true;
      void withSettings((table) => {
        this.#saving = false;
        return table.put(this.#spent, "uploaded");
      });
    }
    return fits;
  }
}
