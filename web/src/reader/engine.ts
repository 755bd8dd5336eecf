import type { Calls, Result } from "../engine/calls.ts";
import { tabs } from "./parts.ts";
import type { Tab } from "./tabs.ts";

/** The Go engine, which loads at the first call. A service worker can start no worker, so a tab runs it. */
export class Engine {
  #tab: Tab | undefined;

  /** Reports whether a call would not have to wait for it to load. */
  get running(): boolean {
    return this.#tab?.gone === false;
  }

  async call<K extends keyof Calls>(name: K, input: Parameters<Calls[K]>[0]): Promise<ReturnType<Calls[K]>> {
    const tab = this.running && this.#tab ? this.#tab : await tabs.any();
    const { port1, port2 } = new MessageChannel();
    tab.tell({ type: "engine", call: { name, input }, port: port2 }, [port2]);
    const answered = new Promise<MessageEvent<Result>>((resolve) => {
      port1.onmessage = resolve;
    });
    const { output, error } = (await Promise.race([answered, tab.left]))?.data ?? { error: "closed" };
    port1.close();
    if (error) throw new Error(error);
    this.#tab = tab;
    return output as ReturnType<Calls[K]>;
  }
}
