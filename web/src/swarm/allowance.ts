import { clock, config, database } from "../reader/parts.ts";
import { sleep } from "../shared/async.ts";

const dayMs = 24 * 60 * 60 * 1000;
const saveMs = 300;

interface Spent {
  day: number;
  bytes: number;
}

/** What a visitor may still upload today, across page loads. */
export class Allowance {
  #spent: Spent = { day: 0, bytes: 0 };
  #saving = false;

  async load(): Promise<void> {
    this.#spent = (await database.get<Spent>("settings", "uploaded")) ?? this.#spent;
  }

  get left(): number {
    if (!clock.known) return 0;
    const day = Math.floor(clock.now() / dayMs);
    if (day !== this.#spent.day) this.#spent = { day, bytes: 0 };
    return config.uploadBytes - this.#spent.bytes;
  }

  /** Takes bytes from the allowance. If they do not fit, the rest is forfeit too. */
  spend(bytes: number): boolean {
    const { left } = this;
    this.#spent.bytes += Math.max(Math.min(bytes, left), 0);
    if (bytes >= left) void database.save("uploaded", this.#spent);
    else if (!this.#saving) void this.#save();
    return bytes <= left;
  }

  async #save(): Promise<void> {
    this.#saving = true;
    await sleep(saveMs);
    this.#saving = false;
    await database.save("uploaded", this.#spent);
  }
}
