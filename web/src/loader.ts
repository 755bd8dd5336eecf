/** The entry point of a node's /crowdcache.js: starts the shim from its script tag. */

import { start } from "./index.ts";

export { start };

const number = (text: string | undefined): number | undefined => (text ? Number(text) : undefined);

// A module has no document.currentScript.
const tag = [...document.scripts].find(({ src }) => src === import.meta.url);
if (tag && !window.crowdcache) {
  const { site = tag.text.trim(), sw, cacheMb, uploadMb } = tag.dataset;
  window.crowdcache = start({
    site: site || "/crowdcache.json",
    serviceWorker: sw,
    node: new URL(".", import.meta.url).href.slice(0, -1),
    cacheMb: number(cacheMb),
    uploadMb: number(uploadMb),
  });
}
