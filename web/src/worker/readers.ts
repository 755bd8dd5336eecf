import { Database } from "../copies/database.ts";
import { parseSite, type Site } from "../format/site.ts";
import { Engine } from "../reader/engine.ts";
import { Reader } from "../reader/reader.ts";
import { serveTab } from "../reader/session.ts";
import { Tab, Tabs } from "../reader/tabs.ts";
import { messageOf, nothing } from "../shared/async.ts";
import type { Allowed, Config } from "../shared/protocol.ts";

/** A service worker that has seen no page with the tag for this long leaves all requests alone. */
const configMs = 24 * 3600_000;

/** The readers of one worker, one for each site name. Nearly always there is just one. */
export class Readers {
  readonly #isServiceWorker: boolean;
  readonly #byName = new Map<string, Reader>();
  #database: Database | undefined;
  /** The latest page's reader. It is undefined until storage has been read, and null if there is none. */
  current: Reader | null | undefined;

  constructor(isServiceWorker: boolean) {
    this.#isServiceWorker = isServiceWorker;
  }

  /** Starts from what the last page left, so that a copy can answer with no page. */
  async wake(): Promise<void> {
    this.#database ??= new Database();
    const saved = await this.#database.get<{ config: Config; at: number } | null>("settings", "config");
    if (this.current !== undefined) return;
    this.current = null;
    if (saved && Math.abs(Date.now() - saved.at) < configMs)
      this.#adopt(parseSite(saved.config.siteFile), saved.config);
  }

  hello(config: Config, allowed: Allowed, port: MessagePort): void {
    let site: Site;
    try {
      site = parseSite(config.siteFile);
    } catch (error) {
      this.current = null;
      void this.#database?.save("config", null);
      void explain(config, new Tab(port, allowed, nothing), messageOf(error));
      return;
    }
    const reader = this.#adopt(site, config);
    serveTab(reader, port, allowed, this.#isServiceWorker);
    if (this.#isServiceWorker)
      void reader.calm.reached.then(() => reader.database.save("config", { config, at: Date.now() }));
  }

  /** The page that says this also deletes the database. */
  off(): void {
    for (const reader of this.#byName.values()) reader.stop();
    this.#byName.clear();
    this.#database = undefined;
    this.current = null;
  }

  #adopt(site: Site, config: Config): Reader {
    this.#database ??= new Database();
    const reader = this.#byName.get(site.name) ?? new Reader(site, config, this.#database, this.#isServiceWorker);
    reader.configure(site, config);
    this.#byName.set(site.name, reader);
    this.current = reader;
    return reader;
  }
}

/** Has the engine say where a site file is wrong, and how to mend it. */
async function explain(config: Config, tab: Tab, roughly: string): Promise<void> {
  const tabs = new Tabs();
  tabs.add(tab);
  tab.tell({ type: "state", node: null, stunPort: 0, settled: false });
  const engine = new Engine({ tabs, nodeUrls: [config.node], warn: nothing, changed: nothing });
  const mistake = await engine.call("explain", { name: config.siteName, text: config.siteFile }).catch(nothing);
  tab.tell({ type: "warning", message: `${mistake || roughly}; the origin serves` });
  tab.tell({ type: "state", node: null, stunPort: 0, settled: true });
}
