/** Opening and closing the reader. */

import { parseRoute, parseSite } from "../format/site.ts";
import { type Config, engineRoute, frontNode } from "../shared/protocol.ts";
import {
  allowance,
  assemble,
  checks,
  clock,
  configure,
  database,
  node,
  pages,
  purges,
  site,
  store,
  tabs,
} from "./parts.ts";

/** Resolves, once storage has been read, to whether a node was heard lately. It is undefined while the reader is closed. */
export let loaded: Promise<boolean> | undefined;

const shimPaths = (): string[] => [`${frontNode()}/*`, `${self.origin}/crowdcache-sw.js`];

/** Opens the reader, or gives it a later page's site file. It throws at a mistake in that. */
export function open(config: Config): void {
  const parsed = parseSite(config.siteFile);
  // The site's routes may cover the shim's own files, but the app behind a front does not have those.
  if (FRONT) parsed.routes.unshift(...shimPaths().map((match) => parseRoute({ match, bypass: true })));
  if (config.node) parsed.routes.unshift(parseRoute(engineRoute(config.node)));
  if (loaded && parsed.name !== site.name) close();
  configure(parsed, config);
  if (loaded) return;

  assemble();
  loaded = load();
  void node.run(Promise.all([loaded, clock.ask()]));
}

async function load(): Promise<boolean> {
  const [time] = await Promise.all([purges.load(), store.load(), allowance.load(), pages.load(), checks.probe()]);
  if (time && !clock.known) clock.set(time);
  return time !== undefined;
}

export function close(): void {
  if (!loaded) return;
  loaded = undefined;
  node.stop();
  for (const tab of tabs.all) tab.close();
  database.close();
}

/** Resolves to whether the time is known, once the purges that were missed are too, or no node is there to tell. */
export async function informed(): Promise<boolean> {
  if (!(await loaded)) await node.tried;
  return clock.known;
}
