// The reader's pure parts, compiled for Node.

import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

export const root = fileURLToPath(new URL("../../..", import.meta.url));

// The build sets this. The front's reader has all of Go's rules; the other lacks pageMaxAge and personal fields.
globalThis.FRONT = true;

/** All that web/src/format and web/src/http export. */
export const reader = await compile(["format", "http"]);
export const checks = new reader.WebCrypto();

async function compile(folders) {
  const web = join(root, "web");
  const sources = folders.flatMap((folder) => readdirSync(join(web, "src", folder)).map((file) => join(folder, file)));
  const out = mkdtempSync(join(tmpdir(), "crowdcache-"));
  try {
    const config = {
      extends: join(web, "tsconfig.json"),
      compilerOptions: { noEmit: false, declaration: false, rewriteRelativeImportExtensions: true, outDir: out },
      files: sources.map((source) => join(web, "src", source)),
    };
    writeFileSync(join(out, "tsconfig.json"), JSON.stringify(config));
    writeFileSync(join(out, "package.json"), '{"type": "module"}');
    execFileSync(join(web, "node_modules/.bin/tsc"), ["-p", out], { stdio: ["ignore", 2, 2] });
    const load = (source) => import(pathToFileURL(join(out, source.replace(/\.ts$/, ".js"))));
    return Object.assign({}, ...(await Promise.all(sources.map(load))));
  } finally {
    rmSync(out, { recursive: true });
  }
}

/** Returns the text whose UTF-8 a vector's string holds. */
export const text = (binary) => Buffer.from(binary, "latin1").toString();

/** Returns a value in the form that vectors have. Integers that JavaScript cannot hold are all alike. */
export function plain(value) {
  if (value === undefined || value === null) return null;
  if (typeof value === "number") return value > Number.MAX_SAFE_INTEGER ? "huge" : value + 0; // -0 + 0 is 0.
  if (typeof value !== "object") return value;
  if (value instanceof Uint8Array) return Buffer.from(value).toString("latin1");
  if (value.encoded) return plain(value.encoded);
  if (Symbol.iterator in value) return Array.from(value, plain);
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, plain(item)]));
}
