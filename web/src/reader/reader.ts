import { Clock } from "../copies/clock.ts";
import { Copies } from "../copies/copies.ts";
import type { Database } from "../copies/database.ts";
import { HttpCache } from "../copies/http-cache.ts";
import { Purges } from "../copies/purges.ts";
import { Store } from "../copies/store.ts";
import type { Site } from "../format/site.ts";
import { type Config, noBytes, type Outcome, type Stats } from "../shared/protocol.ts";
import { Allowance } from "../swarm/allowance.ts";
import { Neighbours } from "../swarm/neighbours.ts";
import { Node } from "../swarm/node.ts";
import { Pages } from "../swarm/pages.ts";
import { Search } from "../swarm/search.ts";
import { Uploads } from "../swarm/uploads.ts";
import { Witness } from "../swarm/witness.ts";
import { Calm } from "./calm.ts";
import { Engine } from "./engine.ts";
import { EngineShelf } from "./engine-shelf.ts";
import { LentChecks } from "./lent-checks.ts";
import { Misses } from "./misses.ts";
import { nodesFor } from "./node-urls.ts";
import { Publisher } from "./publisher.ts";
import { Requests } from "./requests.ts";
import { type News, Siblings } from "./siblings.ts";
import { Tabs } from "./tabs.ts";

/** What is kept for a page whose script has yet to start. */
const [maxUntold, maxWarnings] = [256, 16];

/** One site's reader: its parts, and what it reports to the site's tabs. */
export class Reader {
  site: Site;
  config: Config;
  nodeUrls: string[];
  /** How many of `nodeUrls` are dialled at once. */
  racing: number;
  readonly database: Database;

  readonly tabs = new Tabs();
  readonly siblings = new Siblings();
  readonly calm = new Calm();
  readonly engine: Engine = new Engine(this, new EngineShelf(this));
  readonly checks: LentChecks = new LentChecks(this);

  readonly clock: Clock = new Clock(this);
  readonly store: Store = new Store(this);
  readonly purges: Purges = new Purges(this);
  readonly copies: Copies = new Copies(this);
  readonly httpCache: HttpCache = new HttpCache(this);

  readonly node: Node = new Node(this);
  readonly neighbours: Neighbours = new Neighbours(this);
  readonly search: Search = new Search(this);
  readonly pages: Pages = new Pages(this);
  readonly witness: Witness = new Witness(this);
  readonly allowance: Allowance = new Allowance(this);
  readonly uploads: Uploads = new Uploads(this);

  readonly requests: Requests = new Requests(this);
  readonly misses: Misses = new Misses(this);
  readonly publisher: Publisher = new Publisher(this);

  readonly #bytes = noBytes();
  readonly #warnings = new Set<string>();
  /** The outcomes since the last navigation, until its page says hello. */
  #untold: Outcome[] | undefined;
  /** Resolves, once storage has been read, to whether a node was heard lately. */
  readonly loaded: Promise<boolean>;

  /** A reader that is `alone` works for all the site's tabs. */
  constructor(site: Site, config: Config, database: Database, alone: boolean) {
    this.site = site;
    this.config = config;
    [this.nodeUrls, this.racing] = nodesFor(site, config);
    this.database = database;
    if (!alone) this.siblings.join(site.name, (news) => this.#hear(news));

    const { purges, store, allowance, pages, checks, clock, node } = this;
    this.loaded = Promise.all([purges.load(), store.load(), allowance.load(), pages.load(), checks.probe()]).then(
      ([time]) => {
        if (time && !clock.known) clock.set(time);
        return time !== undefined;
      },
    );
    void node.run(Promise.all([this.loaded, clock.ask()]));
  }

  /** Takes a later page's site file, of the same name. */
  configure(site: Site, config: Config): void {
    this.site = site;
    this.config = config;
    [this.nodeUrls, this.racing] = nodesFor(site, config);
  }

  stop(): void {
    this.node.stop();
    for (const tab of this.tabs.all) tab.close();
  }

  /** Resolves to whether the time is known, once the purges that were missed are too, or no node is there to tell. */
  async informed(): Promise<boolean> {
    if (!(await this.loaded)) await this.node.tried;
    return this.clock.known;
  }

  get stats(): Stats {
    return { bytes: this.#bytes, node: this.node.url, channels: this.neighbours.count };
  }

  readonly count = (kind: keyof Stats["bytes"], bytes: number): void => {
    this.#bytes[kind] += bytes;
    this.siblings.tell({ type: "count", kind, bytes });
  };

  readonly warn = (message: string): void => {
    if (this.#untold && this.#warnings.size < maxWarnings) this.#warnings.add(message);
    this.tabs.tell({ type: "warning", message });
  };

  /** Tells the tabs how things stand. */
  readonly changed = (): void => {
    const { node, checks, engine } = this;
    const settled = node.settled && (checks.canVerify || engine.state === "failed");
    this.tabs.tell({ type: "state", node: checks.canVerify ? node.url : null, stunPort: node.stunPort, settled });
  };

  report(outcome: Outcome): void {
    if (this.#untold && this.#untold.length < maxUntold) this.#untold.push(outcome);
    this.tabs.tell({ type: "outcome", outcome });
    this.siblings.tell({ type: "outcome", outcome });
  }

  navigating(): void {
    this.calm.navigating();
    this.#untold = [];
  }

  /** Tells the newest tab what happened before it said hello. */
  catchUp(): void {
    const [tab] = this.tabs.all;
    this.changed();
    for (const outcome of this.#untold ?? []) tab?.tell({ type: "outcome", outcome });
    for (const message of this.#warnings) tab?.tell({ type: "warning", message });
    this.#untold = undefined;
    this.#warnings.clear();
  }

  #hear(news: News): void {
    if (news.type === "outcome") this.tabs.tell(news);
    if (news.type === "changed") this.copies.noteChange(news.key, news.at);
    if (news.type === "count") this.#bytes[news.kind] += news.bytes;
    if (news.type === "count" && news.kind === "uploaded") this.allowance.spend(news.bytes);
  }
}
