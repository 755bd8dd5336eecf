// The last release, and what it left in browsers, for testing this one beside them.

import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const commit = "12f4f84";
const root = fileURLToPath(new URL("../..", import.meta.url));

/**
 * Returns the paths of the release's binary, which has its shim inside, and of its npm module.
 * The Makefile builds them, as tests have no network.
 */
export async function release() {
  const folder = `.tools/release-${commit}`;
  const binary = join(root, folder, "bin/crowdcache");
  const module = join(root, folder, "web/dist/index.js");
  if (existsSync(binary)) return { binary, module };

  const inClone = spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: root }).status === 0;
  if (!inClone) throw new Error(`The release ${commit} is not in this clone. Try: git fetch --unshallow`);
  throw new Error(`The release ${commit} is not built. Run: make ${folder}/bin/crowdcache`);
}

/**
 * Writes a sample, as record-storage.js makes it, into a page's IndexedDB and localStorage. The
 * page must be at the sample's origin, in a profile where no shim has run.
 */
export function restoreStorage(page, sample) {
  return page.evaluate(async ({ origin, database, localStorage: items }) => {
    if (location.origin !== origin) throw new Error(`the sample is of ${origin}, and the page of ${location.origin}`);
    const decode = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

    const request = indexedDB.open(database.name, database.version);
    let isNew = false;
    request.onupgradeneeded = () => {
      isNew = true;
      for (const [name, entries] of Object.entries(database.stores)) {
        const store = request.result.createObjectStore(name);
        for (const { key, value, bytes } of entries) store.put(bytes === undefined ? value : decode(bytes), key);
      }
    };
    await new Promise((resolve, reject) => {
      request.onsuccess = resolve;
      request.onerror = () => reject(request.error);
    });
    request.result.close();
    if (!isNew) throw new Error(`the profile has a database "${database.name}" already`);

    for (const [key, value] of Object.entries(items)) localStorage.setItem(key, value);
  }, sample);
}
