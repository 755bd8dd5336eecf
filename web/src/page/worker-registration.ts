import { within } from "../shared/async.ts";
import { withSettings } from "../shared/db.ts";
import { type Scope, scopeChannel } from "../shared/protocol.ts";

/** Tells the service worker, running or not, which requests to bring to the engine. */
export async function publishScope(scope: Scope | null): Promise<void> {
  if (scope) await withSettings((table) => table.put(scope, "scope"));
  const channel = new BroadcastChannel(scopeChannel);
  channel.postMessage(scope);
  channel.close();
}

/** Resolves once the worker controls this page, which a hard reload takes from it. */
export async function register(url: string): Promise<void> {
  const container = navigator.serviceWorker;
  if (!container) throw new Error("there are none in this browser, or on a page without https");
  const controlled = new Promise((resolve) => container.addEventListener("controllerchange", resolve));
  const registration = await container.register(url);
  if (!registration) throw new Error("the browser blocks them");
  if (!location.href.startsWith(registration.scope))
    throw new Error(`${url} covers only ${registration.scope}; serve it from the root`);
  registration.waiting?.postMessage("crowdcache:activate");
  if (container.controller) return;
  const claimed = container.ready.then(({ active }) => active?.postMessage("crowdcache:claim")).then(() => controlled);
  if (!(await within(10_000, claimed)))
    throw new Error(`${url} did not take the page; it must import a node's /crowdcache-sw.js`);
}

export async function unregister(url: string): Promise<void> {
  const { href } = new URL(url, document.baseURI);
  for (const registration of (await navigator.serviceWorker?.getRegistrations()) ?? []) {
    const worker = registration.active ?? registration.waiting ?? registration.installing;
    if (worker?.scriptURL === href) await registration.unregister();
  }
}
