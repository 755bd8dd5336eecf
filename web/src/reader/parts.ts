import type { Reader } from "./reader.ts";

/** The reader as its parts see it. Each picks from this what it needs, and reads `site` and `config` anew each time. */
export type Parts = Omit<Reader, "configure" | "stop">;
