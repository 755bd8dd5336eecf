// An ordinary site of three pages, set up as `crowdcache init` says and with its timeouts.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { binary, eventually, saved, send } from "./rig.js";

export const pages = ["/1.html", "/2.html", "/3.html"];
export const common = ["/site.css", "/site.js"];
export const picturesOf = (page) => [1, 2, 3].map((n) => page.replace(".html", `-${n}.svg`));

export const typed = (type, body, headers) => (request, response) =>
  send(request, response, body, { "content-type": type, ...headers });

/** A picture 7 pixels wide, which compresses to about half. */
export function picture(bytes = 60_000) {
  const filler = randomBytes(bytes / 2).toString("hex");
  return typed("image/svg+xml", `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"><!--${filler}--></svg>`);
}

/** Records each outcome. The tag is async, so this looks for the shim until it is there. */
const recorder = `<script>
  window.outcomes = {};
  Object.defineProperty(window, "crowdcache", { configurable: true, set(value) {
    Object.defineProperty(window, "crowdcache", { value });
    value.addEventListener("response", ({ detail }) => (outcomes[new URL(detail.url).pathname] = detail));
  } });
</script>`;

/**
 * Starts the origin and its node. `edit` may change the site file, `attributes` go into the tag, and
 * `extra` at the end of each page. Unless `html` is false, a route covers the pages.
 */
export async function ordinarySite(rig, { html = true, edit, attributes = "", extra = "", headers } = {}) {
  rig.origin = await rig.server();
  const printed = execFileSync(binary, ["init", "--offline", rig.origin.url], { cwd: rig.folder, encoding: "utf8" });
  const path = join(rig.folder, "crowdcache.json");
  rig.file = JSON.parse(readFileSync(path));
  if (html) rig.file.routes.push({ match: `${rig.origin.url}/*.html` });
  edit?.(rig.file);
  writeFileSync(path, JSON.stringify(rig.file));
  rig.key = join(rig.folder, "site.key");

  const tag = printed.match(/<script.*/)[0].replace("></script>", ` ${attributes}></script>`);
  rig.markup = (page, body = "") => `<!doctype html><html lang="en"><title>${page}</title>${recorder}${tag}
    <link rel="icon" href="data:,"><link rel="stylesheet" href="/site.css"><script src="/site.js"></script>
    ${pages.map((to) => `<p><a href="${to}">${to}</a></p>`).join("")}
    ${picturesOf(page)
      .map((src) => `<img alt="" src="${src}">`)
      .join("")}${body}${extra}`;
  const { files } = rig.origin;
  for (const page of pages) {
    files[page] = typed("text/html", rig.markup(page), headers);
    for (const src of picturesOf(page)) files[src] = picture();
  }
  Object.assign(files, {
    "/site.css": typed("text/css", `img { height: 9px } /* ${"style ".repeat(9000)} */`),
    "/site.js": typed("text/javascript", `window.ran = (window.ran ?? 0) + 1; // ${"script ".repeat(9000)}`),
    "/crowdcache.json": (_, response) => response.end(JSON.stringify(rig.file)),
    "/crowdcache-sw.js": typed("text/javascript", readFileSync(join(rig.folder, "crowdcache-sw.js")), {
      "cache-control": printed.match(/"Cache-Control: (.*?)"/)[1],
    }),
  });

  const command = printed.match(/crowdcache (peer .*)/)[1].split(" ");
  const node = rig.spawn(binary, [...command, "--listen", "/ip4/127.0.0.1/tcp/0", "--admin", ":0"], {
    cwd: rig.folder,
  });
  const admin = await eventually("the node serves", () => node.output.match(/admin=(http\S+)/)?.[1]);
  node.status = async () => (await fetch(`${admin}/status`)).json();
  rig.nodes.push(node);
}

export const arrive = (rig, options) => rig.visit({ url: rig.origin.url + pages[0], ...options });

/** Follows a link, and checks that the page is whole. Resolves to the outcomes of its HTML and its files, by path. */
export async function follow(tab, page) {
  await tab.evaluate((page) => document.querySelector(`a[href="${page}"]`).click(), page);
  await tab.waitForURL(`**${page}`);
  const found = await tab.evaluate(() => ({
    title: document.title,
    ran: window.ran,
    pictures: [...document.images].slice(0, 3).map((image) => [image.naturalWidth, image.height]),
  }));
  assert.deepEqual(found, { title: page, ran: 1, pictures: Array(3).fill([7, 9]) });
  await tab.waitForFunction((paths) => paths.every((path) => outcomes[path]), picturesOf(page));
  return tab.evaluate(() => outcomes);
}

export const sourcesOf = (outcomes, paths) => paths.map((path) => outcomes[path]?.source);

/** Waits until a visitor has its own copies. */
export const holds = (tab, paths) => saved(tab, paths.length);

export const connected = (tab) => eventually("it has a neighbour", async () => (await tab.stats()).channels > 0);

/** Has a visitor read the first two pages, and stay as a holder of both. */
export async function seed(rig, options) {
  const tab = await arrive(rig, options);
  const routed = (page) => [...picturesOf(page), ...(options?.html === false ? [] : [page])];
  await holds(tab, [...common, ...routed(pages[0])]);
  await follow(tab, pages[1]);
  await holds(tab, [...common, ...routed(pages[0]), ...routed(pages[1])]);
  return tab;
}
