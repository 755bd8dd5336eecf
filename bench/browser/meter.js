// The link between a server and its visitors, as a TCP proxy.

import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/**
 * Starts a proxy at `url`, for the server that the caller then names in `target`. It counts in
 * `bytes` what that server sends, shares a rate among all connections, and adds a round trip
 * to their data. Opening a connection takes no longer for it.
 */
export async function meter(rig, { bytesPerSecond = Infinity, rttMs = 0 } = {}) {
  const link = { bytes: 0 };
  const sockets = [];
  let freeAt = 0;

  // Timers of one duration fire in the order in which they were set.
  const onArrival = (step) => (rttMs ? setTimeout(step, rttMs / 2) : step());

  async function charge(data) {
    link.bytes += data.length;
    freeAt = Math.max(freeAt, performance.now()) + (1000 * data.length) / bytesPerSecond;
    const waitMs = freeAt - performance.now();
    if (waitMs > 1) await sleep(waitMs);
  }

  async function carryBack(upstream, client) {
    try {
      for await (const data of upstream) {
        await charge(data);
        onArrival(() => client.write(data));
      }
    } catch {
      // The visitor has left.
    }
    onArrival(() => client.end());
  }

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: rig.host, port: new URL(link.target).port, noDelay: true });
    sockets.push(client, upstream);
    for (const socket of [client, upstream]) socket.on("error", () => client.destroy());
    client.on("data", (data) => onArrival(() => upstream.write(data)));
    client.on("close", () => onArrival(() => upstream.destroy()));
    carryBack(upstream, client);
  });
  await once(server.listen(0, rig.host), "listening");
  rig.defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  link.url = `http://${rig.host}:${server.address().port}`;
  return link;
}
