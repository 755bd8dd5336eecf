// What must hold for any app behind `crowdcache front`, in a surge.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { seedFront } from "./front.js";
import { eventually, saved } from "./rig.js";

/** A picture 7 pixels wide, which makes a page worth its start page. */
export const heavyPicture = () =>
  `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"><!--${randomBytes(200_000).toString("hex")}--></svg>`;

/** Only so that the test need not wait 30 s for a new post to reach strangers. */
export const shortenLifetime = (file) => Object.assign(file.routes[0], { pageMaxAge: 12 });

/**
 * One visitor reads, logs in, posts and logs out, while another reads along. The home page must have the
 * heavy picture, list the posts, and match `privateMark` for a member. `logIn`, `post` and `logOut` drive a tab.
 */
export async function readLogInPostLogOut(rig, front, { privateMark, logIn, post, logOut }) {
  const home = `${front.url}/`;
  const first = await seedFront(rig, home);
  await saved(first, 2);

  const before = (await front.status()).front;
  const [member, stranger] = [await rig.context(), await rig.context()];
  await stranger.addCookies([{ name: "_ga", value: "GA1.1", url: home }]);
  const strangersBodies = [];
  stranger.on("response", (response) => strangersBodies.push(response.text().catch(() => "")));
  const [writer, reader] = [await member.newPage(), await stranger.newPage()];
  for (const tab of [writer, reader]) {
    tab.on("pageerror", (error) => rig.pageErrors.push(error.message));
    await tab.goto(home);
    await tab.waitForFunction(() => [...document.images].some((image) => image.naturalWidth === 7));
    assert.ok((await tab.evaluate(() => crowdcache.stats())).bytes.peer > 400_000, "the picture came from no visitor");
  }
  assert.equal((await front.status()).front.startPages, before.startPages + 2);

  /** Follows a link to the home page. */
  const visit = async (tab) => {
    const [response] = await Promise.all([
      tab.waitForNavigation(),
      tab.evaluate((home) => location.assign(home), home),
    ]);
    await tab.waitForLoadState();
    return { html: await tab.content(), cache: response.headers()["cache-status"] };
  };
  const readAlong = async () => {
    const { html } = await visit(reader);
    assert.doesNotMatch(html, privateMark);
    return html;
  };

  await logIn(writer);
  assert.match((await visit(writer)).html, privateMark);
  await readAlong();

  const title = `Post ${randomBytes(4).toString("hex")}`;
  await post(writer, title);
  assert.ok((await visit(writer)).html.includes(title), "the member does not see their post");
  await eventually("the stranger sees the post", async () => (await readAlong()).includes(title));
  await eventually("the stranger is served a shared copy", async () => /hit/.test((await visit(reader)).cache));

  await logOut(writer);
  const { html } = await visit(writer);
  assert.ok(html.includes(title) && !privateMark.test(html), "the member is still logged in");
  await readAlong();
  for (const body of await Promise.all(strangersBodies)) assert.doesNotMatch(body, privateMark);
}
