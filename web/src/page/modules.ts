import { nothing } from "../shared/async.ts";

/** The parts of the shim that few visitors need. */
interface Modules {
  standalone: typeof import("../standalone.ts");
  engine: typeof import("../engine/host.ts");
}

/** Set by the build: where this release's modules are on a node, and their digests. */
declare const MODULES: Record<keyof Modules, { path: string; integrity: string }>;

/** Any node may serve a module, as its digest is known. An import takes what a preload has checked. */
export async function loadModule<K extends keyof Modules>(name: K, nodes: string[]): Promise<Modules[K]> {
  const { path, integrity } = MODULES[name];
  for (const node of nodes) {
    const href = `${node}/${path}`;
    const link = Object.assign(document.createElement("link"), { rel: "modulepreload", href, integrity });
    const checked = new Promise((onload, onerror) => document.head.append(Object.assign(link, { onload, onerror })));
    const module = await checked.then(() => import(/* webpackIgnore: true */ /* @vite-ignore */ href)).catch(nothing);
    link.remove();
    if (module) return module;
  }
  throw new Error(`no node serves ${path}, or the Content-Security-Policy's script-src blocks it`);
}
