import type { Options } from "../page/options.ts";
import type { Starting } from "../shared/protocol.ts";

/** How a start page starts the shim. This is no part of the API. */
export interface StartOptions extends Options {
  starting?: Starting;
}
