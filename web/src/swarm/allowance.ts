import type { Parts } from "../reader/parts.ts";
import { sleep } from "../shared/async.ts";

const dayMs = 24 * 60 * 60 * 1000;
const saveMs = 50;

interface Spent {
  day: number;
  bytes: number;
}

type Needs = Pick<Parts, "config" | "clock" | "database">;

/** What a visitor may still upload today, across page loads. */
export class Allowance {
  readonly #parts: Needs;
  #spent: Spent = { day: 0, bytes: 0 };
  #saving = false;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  async load(): Promise<void> {
    this.#spent = (await this.#parts.database.get<Spent>("settings", "uploaded")) ?? this.#spent;
  }

  get left(): number {
    const { clock, config } = this.#parts;
    if (!clock.known) return 0;
    const day = Math.floor(clock.now() / dayMs);
    if (day !== this.#spent.day) this.#spent = { day, bytes: 0 };
    return config.uploadBytes - this.#spent.bytes;
  }

  /** Takes bytes from the allowance. If they do not fit, the rest is forfeit too. */
  spend(bytes: number): boolean {
    const { left } = this;
    this.#spent.bytes += Math.max(Math.min(bytes, left), 0);
    if (!this.#saving) void this.#save();
    return bytes <= left;
  }

  async #save(): Promise<void> {
    this.#saving = true;
    await sleep(saveMs);
    this.#saving = false;
    await this.#parts.database.save("uploaded", this.#spent);
  }
}
