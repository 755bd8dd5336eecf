/** Registering, replacing and removing the service worker. */

import { within } from "../shared/async.ts";

interface Policy {
  createScriptURL(url: string): string;
}

declare const trustedTypes: { createPolicy(name: string, rules: Policy): Policy };

let policy: Policy | undefined;

/** Only the shim's own scripts pass through here. */
export function trusted(url: string): string {
  const rules: Policy = { createScriptURL: (same) => same };
  try {
    policy ??= trustedTypes.createPolicy("crowdcache", rules);
  } catch {
    policy = rules; // The browser has no Trusted Types, or the page does not list this one.
  }
  return policy.createScriptURL(url);
}

export async function register(url: string): Promise<ServiceWorkerRegistration> {
  const container = navigator.serviceWorker;
  if (FRONT) {
    // A front adds its tag to a site that may have a worker of its own, which this one would replace.
    const present = await container?.getRegistration();
    const other = (present?.installing ?? present?.waiting ?? present?.active)?.scriptURL;
    if (other && other !== url) throw new Error("the site has its own");
  }
  // Otherwise the browser asks the origin for the script at each navigation.
  const registration = await container?.register(trusted(url), { updateViaCache: "all" });
  if (!registration) throw new Error("this browser has none, or the page has no https");
  if (!location.href.startsWith(registration.scope)) {
    throw new Error(`${url} covers only ${registration.scope}; serve it from the root`);
  }
  registration.waiting?.postMessage("crowdcache:activate");
  return registration;
}

/** Resolves once the worker controls this page. It does not at first, nor after a hard reload. */
export async function takeOver(url: string): Promise<void> {
  const container = navigator.serviceWorker;
  if (container.controller) return;
  const controlled = new Promise((resolve) => container.addEventListener("controllerchange", resolve));
  const claimed = container.ready.then(({ active }) => active?.postMessage("crowdcache:claim")).then(() => controlled);
  if (!(await within(10_000, claimed))) throw new Error(`${url} must import a node's /crowdcache-sw.js`);
}

/** Replaces a worker that is of an earlier release. */
export async function upgrade(registration: ServiceWorkerRegistration): Promise<void> {
  await registration.update();
  (registration.installing ?? registration.waiting)?.postMessage("crowdcache:activate");
}

/** A worker of release 12f4f84 holds requests for an engine that a page would host, unless it is told that none will. */
export function standDown(): void {
  const channel = new BroadcastChannel("crowdcache/1");
  channel.postMessage(null);
  channel.close();
}

/** Leaves nothing of the shim in this browser, but for a site's own worker. */
export async function remove(url: string | undefined): Promise<void> {
  const container = navigator.serviceWorker;
  standDown();
  container?.controller?.postMessage({ crowdcache: { type: "off" } });
  for (const registration of (url && (await container?.getRegistrations())) || []) {
    const worker = registration.active ?? registration.waiting ?? registration.installing;
    if (worker?.scriptURL === new URL(url ?? "", document.baseURI).href) await registration.unregister();
  }
  const deleted = new Promise((resolve) => {
    Object.assign(indexedDB.deleteDatabase("crowdcache"), { onsuccess: resolve, onerror: resolve });
  });
  await within(3000, deleted);
}
