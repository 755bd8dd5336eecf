/** Fetches a file of this release. Any node may serve it, as its digest is known. */
export async function fromAnyNode(nodes: string[], path: string, integrity: string): Promise<Blob> {
  for (const node of nodes) {
    try {
      const signal = AbortSignal.timeout(30_000);
      return await (
        await fetch(`${node}/${path}`, { integrity, credentials: "omit", redirect: "manual", signal })
      ).blob();
    } catch {
      // The next may have it.
    }
  }
  throw new Error(`no node serves ${path}, or the Content-Security-Policy's connect-src blocks it`);
}
