import { nothing } from "../shared/async.ts";
import type { Allowed, ToReader } from "../shared/protocol.ts";
import { offerLoaded } from "./first-page.ts";
import type { Parts } from "./parts.ts";
import { Tab } from "./tabs.ts";

type Loaded = Extract<ToReader, { type: "loaded" }>;

/** Works for a tab until it goes. Only in a service worker does the reader see the `markup`'s requests. */
export function serveTab(parts: Parts, port: MessagePort, allowed: Allowed, markup: boolean): void {
  const { tabs, neighbours, uploads, pages, checks, engine, calm } = parts;
  let loaded: Loaded | undefined;

  /** Finds neighbours for the page, and offers it to others. */
  const join = async (): Promise<void> => {
    if (!loaded || !tab.allowed.direct || !(await parts.informed())) return;
    const page = await pages.loaded(loaded.page, markup ? loaded.urls : []);
    await neighbours.seek(page);
    if (!markup || !uploads.allowed) return;
    await neighbours.settled();
    await offerLoaded(parts, [loaded.page, ...loaded.urls]);
  };

  const hear = async (message: ToReader): Promise<void> => {
    switch (message.type) {
      case "stats":
        return tab.tell({ type: "stats", stats: parts.stats });
      case "signal":
        return neighbours.signal(tab, message.peer, message.payload, message.offer);
      case "accept":
        return void neighbours.add(tab, message.peer, message.port);
      case "hover":
        return markup ? pages.hover(message.url) : undefined;
      case "allowed":
        void uploads.review();
        // The node must hear too if this browser no longer shares.
        return tab.allowed.direct ? join() : void parts.node.greet({});
      case "loaded":
        loaded = message;
        calm.loaded();
        if (!message.controlled && (await parts.informed()))
          parts.httpCache.loaded(message.urls, parts.clock.now() - message.ageMs);
        return join();
    }
  };

  const tab = new Tab(port, allowed, (message) => void hear(message).catch(nothing));
  tabs.add(tab);
  parts.catchUp();
  void parts.loaded.then(() => {
    if (checks.lent) engine.start().catch(nothing);
    return uploads.review();
  });
  void tab.left.then(() => {
    neighbours.drop(tab);
    if (checks.lent && tabs.all.length > 0) queueMicrotask(() => engine.start().catch(nothing));
    void uploads.review();
  });
}
