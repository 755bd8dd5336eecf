/**
 * The reader's parts. There is one reader in a worker or a page, so each part imports the others
 * from here. They are set when the reader opens, and so are for use in methods only.
 */

import { Clock } from "../copies/clock.ts";
import { Copies } from "../copies/copies.ts";
import { Database } from "../copies/database.ts";
import { HttpCache } from "../copies/http-cache.ts";
import { Purges } from "../copies/purges.ts";
import { Store } from "../copies/store.ts";
import type { Site } from "../format/site.ts";
import { FirstPage } from "../front/first-page.ts";
import { Membership } from "../front/membership.ts";
import { Meter } from "../front/meter.ts";
import type { Config } from "../shared/protocol.ts";
import { Allowance } from "../swarm/allowance.ts";
import { Mesh } from "../swarm/mesh.ts";
import { Neighbours } from "../swarm/neighbours.ts";
import { Node } from "../swarm/node.ts";
import { Pages } from "../swarm/pages.ts";
import { Search } from "../swarm/search.ts";
import { Uploads } from "../swarm/uploads.ts";
import { Calm } from "./calm.ts";
import { LentChecks } from "./lent-checks.ts";
import { Misses } from "./misses.ts";
import { Reports } from "./reports.ts";
import { Requests } from "./requests.ts";
import { Tabs } from "./tabs.ts";

/** The latest page's site file and options. */
export let site: Site;
export let config: Config;

// These last for as long as the worker or the page.
export const database = new Database();
export const tabs = new Tabs();
export const calm = new Calm();
export const reports = new Reports();

// Only a front's build uses these.
export const membership = /* @__PURE__ */ new Membership();
export const meter = /* @__PURE__ */ new Meter();
export const firstPage = /* @__PURE__ */ new FirstPage();

// These are made anew each time that the reader opens.
export let checks: LentChecks;
export let clock: Clock;
export let store: Store;
export let purges: Purges;
export let copies: Copies;
export let httpCache: HttpCache;
export let node: Node;
export let neighbours: Neighbours;
export let mesh: Mesh;
export let search: Search;
export let pages: Pages;
export let allowance: Allowance;
export let uploads: Uploads;
export let requests: Requests;
export let misses: Misses;

export function configure(parsed: Site, given: Config): void {
  site = parsed;
  config = given;
}

export function assemble(): void {
  checks = new LentChecks();
  clock = new Clock();
  store = new Store();
  purges = new Purges();
  copies = new Copies();
  httpCache = new HttpCache();
  node = new Node();
  neighbours = new Neighbours();
  mesh = new Mesh();
  search = new Search();
  pages = new Pages();
  allowance = new Allowance();
  uploads = new Uploads();
  requests = new Requests();
  misses = new Misses();
}
