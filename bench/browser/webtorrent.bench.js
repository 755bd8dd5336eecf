// Browser to browser, beside WebTorrent. On both sides the library has started, the reader
// knows what it wants and has no channel yet, and the clock runs to the last byte.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import Tracker from "bittorrent-tracker/server";
import { send, sha256, test } from "../../web/test/rig.js";

const rounds = 5;
const median = (values) => Math.round(values.toSorted((a, b) => a - b)[values.length >> 1]);
const library = readFileSync(new URL("node_modules/webtorrent/dist/webtorrent.min.js", import.meta.url));

/** An init script. */
function timer() {
  window.timed = async (read) => {
    const start = performance.now();
    const body = await read();
    const ms = performance.now() - start;
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", body));
    return { ms, digest: btoa(String.fromCharCode(...digest)) };
  };
}

for (const size of [100_000, 10_000_000]) {
  test(`${size} bytes from another browser`, async (rig, t) => {
    const tracker = new Tracker({ udp: false, http: false, ws: true, stats: false });
    tracker.listen(0, rig.host);
    await once(tracker, "listening");
    rig.defer(() => tracker.close());
    const announce = [`ws://${rig.host}:${tracker.ws.address().port}`];

    await rig.site();
    const body = randomBytes(size);
    Object.assign(rig.origin.files, {
      "/c/a": body,
      "/blank": "blank",
      "/webtorrent.js": (request, response) => send(request, response, library, { "content-type": "text/javascript" }),
    });
    const torrentPage = async () => {
      const page = await rig.visit({ url: `${rig.origin.url}/blank`, ready: false, init: timer });
      await page.evaluate(async () => {
        const { default: WebTorrent } = await import("/webtorrent.js");
        window.client = new WebTorrent({ tracker: { rtcConfig: { iceServers: [] } } });
      });
      return page;
    };
    await rig.holder("/c/a");
    const torrent = await (await torrentPage()).evaluate(async (announce) => {
      const file = new File([await (await fetch("/c/a")).blob()], "a");
      return [...(await new Promise((seeded) => client.seed(file, { announce }, seeded))).torrentFile];
    }, announce);

    const times = { ours: [], theirs: [] };
    const note = async (side, page, { ms, digest }) => {
      assert.equal(digest, sha256(body, "base64"));
      times[side].push(ms);
      await page.context().close();
    };
    for (let round = 0; round < rounds; round++) {
      // Consent starts a channel, so it is given only just before the read.
      const page = await rig.visit({ consent: false, init: timer });
      await page.evaluate(() => crowdcache.consent(true));
      const ours = await page.evaluate(() => timed(async () => (await crowdcache.fetch("/c/a")).arrayBuffer()));
      assert.equal((await page.stats()).bytes.peer, size);
      await note("ours", page, ours);

      const other = await torrentPage();
      const theirs = await other.evaluate(
        (torrent) =>
          timed(async () => {
            const added = client.add(new Uint8Array(torrent));
            await new Promise((done) => added.on("done", done));
            return added.files[0].arrayBuffer();
          }),
        torrent,
      );
      await note("theirs", other, theirs);
    }
    const [ours, theirs] = [median(times.ours), median(times.theirs)];
    t.diagnostic(`ours ${ours} ms, WebTorrent ${theirs} ms, ratio ${(ours / theirs).toFixed(2)}`);
  });
}
