import type { Allowed } from "../shared/protocol.ts";
import { recall, remember } from "./storage.ts";

const key = "crowdcache:consent";

interface NetworkInformation extends EventTarget {
  saveData?: boolean;
  type?: string;
}

const network = (): NetworkInformation | undefined => (navigator as { connection?: NetworkInformation }).connection;

export const hasWebRtc = (): boolean => typeof RTCPeerConnection === "function";

/** Reports whether the visitor may be paying for data, where the browser tells. */
export const isMetered = (): boolean => network()?.saveData === true || network()?.type === "cellular";

/** Returns what the visitor has answered, if anything. */
export const rememberedConsent = (): string | null => recall(key);

/** Whether this browser may talk to other visitors. The visitor's word counts before the owner's, in all tabs. */
export class Consent {
  readonly #changed: () => void;
  #choice = recall(key);
  /** Set if the site file says "granted". */
  presumed = false;

  constructor(changed: () => void) {
    this.#changed = changed;
    const reread = (): void => {
      this.#choice = recall(key) ?? this.#choice;
      changed();
    };
    addEventListener("storage", (event) => event.key === key && reread());
    addEventListener("pageshow", ({ persisted }) => persisted && reread());
    network()?.addEventListener?.("change", changed);
  }

  get decided(): boolean {
    return this.#choice !== null;
  }

  get granted(): boolean {
    return this.decided ? this.#choice === "granted" : this.presumed;
  }

  get allowed(): Allowed {
    return { direct: this.granted && hasWebRtc(), uploads: this.granted && !isMetered() };
  }

  choose(granted: boolean): void {
    const choice = granted ? "granted" : "denied";
    if (choice === this.#choice) return;
    this.#choice = choice;
    remember(key, choice);
    this.#changed();
  }
}
