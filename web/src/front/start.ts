/**
 * A node's start.js. In a surge a newcomer gets a page with only this script, at the real page's URL.
 * It starts the shim, fetches the real page through it, and writes that into the same document.
 *
 * A reload would lose the referrer and the scroll to the fragment, and would close the channels that it has
 * just opened. With no second navigation there is also no way to loop.
 */

import { start } from "../loader.ts";
import { hasWebRtc, rememberedConsent } from "../page/consent.ts";
import { keepSiteFile } from "../page/site-file.ts";
import { within } from "../shared/async.ts";
import { frontNode, type Starting } from "../shared/protocol.ts";
import type { StartOptions } from "./options.ts";
import { Screen } from "./screen.ts";

/** What the node has put into the start page. */
interface Given {
  siteFile: string;
  siteFileUrl: string;
  worker: string | undefined;
  starting: Starting;
}

const usualWaitMs = 1000;

async function read(): Promise<Given> {
  if (document.readyState === "loading") {
    await new Promise((resolve) => document.addEventListener("readystatechange", resolve));
  }
  const tag = [...document.scripts].find(({ src }) => src === import.meta.url);
  const { file = "", peers = "", stun } = document.body.dataset;
  return {
    siteFile: file,
    siteFileUrl: tag?.dataset.site ?? "",
    worker: tag?.dataset.sw,
    starting: { peers: peers.split(" ").map((id) => atob(id)), stunPort: Number(stun) },
  };
}

async function run(): Promise<void> {
  const { siteFile, siteFileUrl, worker, starting } = await read();
  const { consent, waitMs = usualWaitMs } = JSON.parse(siteFile) as { consent?: string; waitMs?: number };
  keepSiteFile(siteFileUrl, siteFile);
  // This removes every listener, so it comes before the shim adds its own. The load event now waits for the real page.
  document.open();
  const screen = new Screen();

  const canShare = hasWebRtc() && navigator.serviceWorker !== undefined;
  const answer = rememberedConsent();
  const asks = canShare && !answer && consent !== "granted";
  const shares = asks ? await screen.ask() : canShare && answer !== "denied";
  // The real page's tag is the module that is imported here, and so will not run again.
  const options: StartOptions = { site: siteFileUrl, serviceWorker: worker, node: frontNode() };
  if (shares) options.starting = starting;
  const shim = start(options);
  window.crowdcache = shim;
  if (asks) shim.consent(shares);

  screen.wait(shares);
  if (shares) await within(waitMs, shim.ready);
  const html = await fetchPage();
  screen.remove();
  document.write(html);
  document.close();
}

/** The service worker answers if it has taken the page by now, and otherwise the site. */
async function fetchPage(): Promise<string> {
  const response = await fetch(location.href, { headers: { accept: "text/html" } });
  const isHtml = response.headers.get("content-type")?.toLowerCase().startsWith("text/html");
  if (response.status !== 200 || response.redirected || !isHtml) throw new Error("the page has changed");
  return response.text();
}

/** Navigates to the real page. A navigation from the site itself never gets the start page. */
function giveUp(): void {
  // With its fragment the URL would only scroll.
  location.replace(location.href.replace(/#.*/s, ""));
}

run().catch(giveUp);
