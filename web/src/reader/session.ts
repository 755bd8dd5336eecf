import { messageOf, nothing } from "../shared/async.ts";
import type { Hello, ToReader } from "../shared/protocol.ts";
import { callEngine } from "./engine.ts";
import { offerUrl } from "./offer.ts";
import {
  calm,
  checks,
  clock,
  firstPage,
  httpCache,
  neighbours,
  node,
  pages,
  reports,
  requests,
  tabs,
  uploads,
} from "./parts.ts";
import { close, informed, loaded, open } from "./reader.ts";
import { writes } from "./respond.ts";
import { Tab } from "./tabs.ts";

/** Works for a tab until it goes. Only a service worker sees its markup load. Returns false if the site file has a mistake. */
export function serveTab(hello: Hello, port: MessagePort): boolean {
  const { config, allowed } = hello;
  try {
    open(config);
  } catch (error) {
    close();
    tabs.add(new Tab(port, allowed, nothing));
    callEngine("explain", messageOf(error)).catch(nothing);
    return false;
  }
  if (FRONT && hello.starting) calm.navigating();
  const noteLoaded = calm.opening();
  let page: Extract<ToReader, { type: "loaded" }> | undefined;

  /** Finds neighbours for the page, and offers it to others. */
  const join = async (): Promise<void> => {
    if (!page || !tab.allowed.direct || !(await informed())) return;
    const key = await pages.loaded(page.url, IN_PAGE ? [] : page.used);
    // The files of a page that the reader did not see load are not ready until they have been offered.
    const isReady = page.controlled || IN_PAGE || (FRONT && hello.starting);
    await neighbours.seek(isReady ? key : undefined);
    pages.held = key;
    await neighbours.settled();
    if (!IN_PAGE && uploads.allowed) await Promise.all([page.url, ...page.used].map(offerUrl));
    if (!isReady) await neighbours.seek(key);
  };

  const hear = async (message: ToReader): Promise<unknown> => {
    switch (message.type) {
      case "stats":
        return tab.tell({ type: "stats", stats: reports.stats });
      case "signal":
        return neighbours.signal(tab, message.peer, message.payload, message.offer);
      case "accept":
        return neighbours.add(tab, message.peer, message.port);
      case "hover":
        return !IN_PAGE && pages.hover(message.url);
      case "waited":
        return requests.waited(message.url, message.ms);
      case "sent":
        return writes(message) && requests.invalidate(message.url);
      case "allowed":
        void uploads.review();
        return tab.allowed.direct ? join() : node.greet({});
      case "loaded":
        page = message;
        noteLoaded();
        if (!page.controlled && (await informed())) httpCache.loaded(page.used, clock.now() - page.ageMs);
        return join();
    }
  };

  const review = async (): Promise<void> => {
    await loaded;
    void checks.borrow();
    await uploads.review();
  };
  const tab = new Tab(port, allowed, (message) => void hear(message).catch(nothing));
  tabs.add(tab);
  if (FRONT && hello.starting) firstPage.start(config.pageUrl, hello.starting.peers);
  reports.catchUp();
  void review();
  void tab.left.then(() => {
    neighbours.drop(tab);
    return review();
  });
  return true;
}
