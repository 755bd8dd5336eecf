// Holds the reader's formats and HTTP rules to what Go makes of the same input, which
// internal/tools/vectors prints. SEED chooses other random input.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inspect, isDeepStrictEqual } from "node:util";
import { formatGroups } from "./vectors/format.js";
import { httpGroups } from "./vectors/http.js";
import { checks, plain, reader, root } from "./vectors/reader.js";

const seed = process.env.SEED ? ["-seed", process.env.SEED] : [];
const vectors = JSON.parse(
  execFileSync("go", ["run", "./internal/tools/vectors", ...seed], { cwd: root, maxBuffer: 1 << 27 }),
);

/** For each group of vectors, what the reader makes of an input. */
const groups = { ...formatGroups, ...httpGroups };

test("every group of vectors is checked", () => {
  assert.deepEqual(Object.keys(groups).sort(), Object.keys(vectors).sort());
});

for (const [name, read] of Object.entries(groups)) {
  test(`the reader agrees with Go on ${name}`, async (t) => {
    const all = vectors[name];
    const outcomes = new Set(all.map(({ want }) => JSON.stringify(want)));
    assert.ok(outcomes.size > 1, "the vectors all have one outcome");

    const differences = [];
    for (const { given, want } of all) {
      const got = plain(await read(given));
      if (!isDeepStrictEqual(got, plain(want))) differences.push({ given, go: want, reader: got });
    }
    t.diagnostic(`${all.length} vectors`);
    const shortest = differences.sort((a, b) => JSON.stringify(a).length - JSON.stringify(b).length).slice(0, 3);
    const shown = inspect(shortest, {
      depth: null,
      maxStringLength: 400,
      maxArrayLength: 20,
      compact: 9,
      breakLength: 120,
    });
    assert.ok(differences.length === 0, `${differences.length} of ${all.length} differ, such as ${shown}`);
  });
}

test("the reader decodes every record that release 12f4f84 left in a browser", async () => {
  const sample = JSON.parse(readFileSync(join(root, "testdata/indexeddb-1.json"), "utf8"));
  const site = reader.parseSite(JSON.stringify(sample.siteFile));
  const blobs = new Map(sample.database.stores.blobs.map(({ key, bytes }) => [key[1], reader.toBytes(atob(bytes))]));
  const unread = new Set([...blobs.keys()].filter((name) => name.startsWith("r")));

  function recordOf(key) {
    const name = `r${reader.hex(key)}`;
    assert.ok(unread.delete(name), `there is no blob ${name}`);
    const record = reader.decodeRecord(blobs.get(name));
    assert.equal(record?.fmd.key, key);
    return record;
  }

  const { "/c/written": _, ...copies } = sample.paths;
  for (const [path, { story, sha256, headers }] of Object.entries(copies)) {
    const key = await reader.keyOf(checks, site.name, { method: "GET", url: sample.origin + path });
    const { fmd, serves, askedUs, note } = recordOf(key);
    const body = reader.concat(fmd.ids.map((id) => blobs.get(`c${reader.hex(id)}`)));
    assert.equal(reader.hex(await checks.hash(body)), sha256, path);
    assert.deepEqual(Object.fromEntries(fmd.headers), headers, path);
    assert.ok(await reader.signedBy(checks, site.keys, fmd), path);
    assert.deepEqual(
      { serves, fetched: askedUs > 0, note },
      { serves: path === "/c/served" ? 19 : 20, fetched: story.startsWith("fetched"), note: false },
      path,
    );
  }

  const note = recordOf(await reader.resourceKey(checks, `${sample.origin}/c/written`));
  assert.deepEqual(note, reader.noteOf(note.fmd.key, note.askedUs / 1000));
  assert.deepEqual([...unread], []);
});
