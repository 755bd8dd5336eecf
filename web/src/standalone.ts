/** The reader for a page that has no service worker. It runs in the page, and answers crowdcache.fetch alone. */

import { asFetch } from "./reader/as-fetch.ts";
import { allowance, copies, reports, site, tabs } from "./reader/parts.ts";
import { close, loaded } from "./reader/reader.ts";
import type { News } from "./reader/reports.ts";
import { respond } from "./reader/respond.ts";
import { serveTab } from "./reader/session.ts";
import { nothing } from "./shared/async.ts";
import type { ToTab, ToWorker } from "./shared/protocol.ts";

/** Each tab has a reader of its own. They tell each other what the tabs have in common. */
let siblings: BroadcastChannel | undefined;

/** Takes what a page would post to a service worker. */
export function postMessage({ crowdcache: message }: { crowdcache: ToWorker }, [port]: Transferable[]): void {
  if (message.type === "tick") return;
  siblings?.close();
  if (message.type === "off" || !(port instanceof MessagePort)) {
    close();
    reports.share = nothing;
    return;
  }
  port.postMessage({ type: "taken", run: "" } satisfies ToTab);
  if (!serveTab(message, port)) return;
  siblings = new BroadcastChannel(`crowdcache/2/${site.name}`);
  siblings.onmessage = ({ data }: MessageEvent<News>) => hear(data);
  reports.share = (news) => siblings?.postMessage(news);
}

function hear(news: News): void {
  if (news.type === "outcome") tabs.tell(news);
  if (news.type === "changed") copies.noteChange(news.key, news.at);
  if (news.type === "count") reports.bytes[news.kind] += news.bytes;
  if (news.type === "count" && news.kind === "uploaded") allowance.spend(news.bytes);
}

/** Behaves as `send`, the platform's fetch, does. */
export function answer(request: Request, send: typeof fetch): Promise<Response> {
  if (!loaded) return send(request);
  return asFetch(
    request,
    respond(request, { page: "", send, cookies: async () => document.cookie, waitUntil: nothing }),
  );
}
