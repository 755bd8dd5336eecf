// The sites that are measured. Each has the paths of three `pages`, the paths of the
// `scripts` that every page runs, and `read`, which gives a path's bytes if it has any.

import assert from "node:assert/strict";
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { noise, picture, prose, script, styleSheet } from "./content.js";

/** A page is 33 files, and 1.5 MB under gzip. */
export function ordinary() {
  return madeUp({
    textBytes: 8000,
    styles: { count: 3, bytes: 100_000 },
    scripts: { count: 9, bytes: 190_000 },
    fonts: { count: 0, bytes: 0 },
    pictures: { count: 20, bytes: 50_000 },
  });
}

/** A page is 70 files, and 2.6 MB under gzip. */
export function median() {
  return madeUp({
    textBytes: 60_000,
    styles: { count: 8, bytes: 130_000 },
    scripts: { count: 22, bytes: 120_000 },
    fonts: { count: 14, bytes: 60_000 },
    pictures: { count: 25, bytes: 36_000 },
  });
}

/** The three pages of the Debian Administrator's Handbook that have the most pictures by weight. */
export function handbook() {
  const folder = "/usr/share/doc/debian-handbook/html/en-US";
  assert.ok(existsSync(folder), `${folder} is missing; run web/test/install debian-handbook`);
  return {
    pages: ["/sect.installation-steps.html", "/sect.graphical-desktops.html", "/sect.main-desktop-tools.html"],
    scripts: [],
    read(path) {
      const file = join(folder, path);
      return statSync(file, { throwIfNoEntry: false })?.isFile() ? readFileSync(file) : undefined;
    },
  };
}

/** The pages share all but their pictures. Sizes are of one file, before gzip. */
function madeUp(plan) {
  const files = new Map();

  function add({ count, bytes }, pattern, make) {
    const paths = Array.from({ length: count }, (_, i) => pattern.replace("*", i));
    for (const path of paths) files.set(path, make(path, bytes));
    return paths;
  }

  const styles = add(plan.styles, "/styles/*.css", styleSheet);
  const scripts = add(plan.scripts, "/scripts/*.js", script);
  // A browser downloads these as it would fonts, and only then finds that they are none.
  const fonts = add(plan.fonts, "/fonts/*.woff2", noise);
  const pages = ["first", "second", "third"].map((name) => {
    const path = `/${name}.html`;
    const pictures = add(plan.pictures, `/pictures/${name}-*.png`, picture);
    const text = prose(path, plan.textBytes);
    files.set(path, Buffer.from(markup({ name, styles, scripts, fonts, pictures, text })));
    return path;
  });
  return { pages, scripts, read: (path) => files.get(path) };
}

function markup({ name, styles, scripts, fonts, pictures, text }) {
  const each = (paths, line) => paths.map(line).join("\n");
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>The ${name} page</title>
${each(styles, (path) => `<link rel="stylesheet" href="${path}">`)}
${each(fonts, (path, i) => `<style>@font-face { font-family: face${i}; src: url(${path}); }</style>`)}
${each(scripts, (path) => `<script defer src="${path}"></script>`)}
</head>
<body>
${each(fonts, (_, i) => `<span style="font-family: face${i}">Aa</span>`)}
${each(pictures, (path) => `<img src="${path}" alt="" width="128" height="128">`)}
${text}
</body>
</html>
`;
}
