// 50 first visits to a page whose origin has 10 Mbit/s. They come 3 s apart, as two cores
// cannot start browsers faster, and each stays 5 s after its page has loaded.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { sha256, test } from "../../web/test/rig.js";
import { meter } from "./meter.js";

const [visitors, intervalMs, stayMs, pictures] = [50, 3000, 5000, 10];

for (const weight of [500_000, 4_000_000]) {
  for (const shim of [false, true]) {
    test(`a page of ${weight} bytes, ${shim ? "with" : "without"} the shim`, async (rig, t) => {
      const [origin, node] = [await meter(rig, { bytesPerSecond: 10e6 / 8 }), await meter(rig)];
      const file = { waitMs: 3000, leaseWaitMs: 5000, nodes: [node.url], routes: [{ match: `${origin.url}/c/*` }] };
      await rig.site({ file });
      [origin.target, node.target] = [rig.origin.url, rig.nodes[0].web];
      const html = shim ? rig.page.replace(node.target, node.url) : '<!doctype html><link rel="icon" href="data:,">';
      rig.origin.files["/"] = (_, response) => response.writeHead(200, { "content-type": "text/html" }).end(html);
      const digests = {};
      for (let i = 0; i < pictures; i++) {
        rig.origin.files[`/c/${i}`] = randomBytes(weight / pictures);
        digests[`/c/${i}`] = sha256(rig.origin.files[`/c/${i}`], "base64");
      }

      const visit = async (_, i) => {
        await sleep(i * intervalMs);
        const page = await rig.visit({ url: origin.url, ready: false });
        const { ms, got } = await page.evaluate(async (paths) => {
          await window.crowdcache?.ready;
          const get = async (path) => (await (window.crowdcache?.fetch ?? fetch)(path)).arrayBuffer();
          const bodies = await Promise.all(paths.map(get));
          const ms = performance.now();
          const sums = await Promise.all(bodies.map((body) => crypto.subtle.digest("SHA-256", body)));
          return { ms, got: sums.map((sum) => btoa(String.fromCharCode(...new Uint8Array(sum)))) };
        }, Object.keys(digests));
        assert.deepEqual(got, Object.values(digests));
        await sleep(stayMs);
        await page.context().close();
        return Math.round(ms);
      };
      const times = (await Promise.all(Array.from({ length: visitors }, visit))).sort((a, b) => a - b);
      const mb = ({ bytes }) => `${(bytes / 1e6).toFixed(1)} MB`;
      t.diagnostic(
        `load time ${times[visitors / 2]} ms at the median and ${times.at(-1)} ms at most; ${mb(origin)} from the origin, ${mb(node)} from the node`,
      );
    });
  }
}
