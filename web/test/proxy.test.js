// The forward proxy, for a client on another machine. This needs a network that is not loopback.

import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { eventually, test } from "./rig.js";

test("a client in --proxy-allow reaches what no route names, and any other does not", async (rig) => {
  rig.host = "192.0.2.1";
  await rig.site();
  const other = await rig.server({ "/a": "unrouted" });
  const { host } = new URL(other.url);

  const through = async (allowed) => {
    const node = await rig.node("--proxy", `${rig.host}:0`, "--proxy-allow", allowed);
    const proxy = await eventually("it names its proxy", () => node.output.match(/proxy=(http\S+)/)?.[1]);
    const [passed] = await once(request(proxy, { path: `${other.url}/a`, agent: false }).end(), "response");
    const [opened, tunnel] = await once(request(proxy, { method: "CONNECT", path: host }).end(), "connect");
    if (opened.statusCode !== 200) {
      tunnel.destroy();
      return [passed.resume().statusCode, opened.statusCode];
    }
    tunnel.write(`GET /a HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\n\r\n`);
    return [await text(passed), (await text(tunnel)).split("\r\n\r\n")[1]];
  };
  assert.deepEqual(await through("192.0.2.0/24"), ["unrouted", "unrouted"]);
  assert.deepEqual(await through("10.0.0.0/8"), [403, 403]);
  assert.equal(other.count("/a"), 2);
});
