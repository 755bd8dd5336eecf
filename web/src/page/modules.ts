import { nothing } from "../shared/async.ts";
import type { Script } from "../shared/protocol.ts";

const modules = new Map<string, Promise<unknown>>();

/** Any node may serve a module, as its digest is known. An import takes what a preload has checked. */
export function loadModule<T>(script: Script, nodes: string[]): Promise<T> {
  const module = modules.get(script.path) ?? load(script, nodes);
  modules.set(script.path, module);
  return module as Promise<T>;
}

async function load({ path, integrity }: Script, nodes: string[]): Promise<unknown> {
  for (const node of nodes) {
    const href = `${node}/${path}`;
    const link = Object.assign(document.createElement("link"), { rel: "modulepreload", href, integrity });
    const checked = new Promise((onload, onerror) => document.head.append(Object.assign(link, { onload, onerror })));
    const module = await checked.then(() => import(/* webpackIgnore: true */ /* @vite-ignore */ href)).catch(nothing);
    link.remove();
    if (module) return module;
  }
  throw new Error(`no node serves ${path}, or the CSP's script-src blocks it`);
}
