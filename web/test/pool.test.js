import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { send, test } from "./rig.js";

/** Opens a page that can import the source's modules. */
async function withModules(rig) {
  const cwd = fileURLToPath(new URL("..", import.meta.url));
  const flags = ["--noEmit", "false", "--rewriteRelativeImportExtensions", "--outDir", rig.folder];
  execFileSync("node_modules/.bin/tsc", flags, { cwd });
  const script = (request, response) =>
    send(request, response, readFileSync(join(rig.folder, request.url)), { "content-type": "text/javascript" });
  const server = await rig.server(new Proxy({}, { get: (_, path) => (path.endsWith(".js") ? script : "blank") }));
  return rig.visit({ url: server.url, ready: false });
}

test("no connection outlives consent, although its offer came twice", async (rig) => {
  const page = await withModules(rig);
  const states = await page.evaluate(async () => {
    const { Pool } = await import("/page/pool.js");
    const offer = await new Promise((resolve) => {
      const caller = new Pool(({ payload }) => resolve(payload));
      caller.allow(true);
      caller.connect("callee", new MessageChannel().port1);
    });
    const pool = new Pool(() => {});
    pool.allow(true);
    await pool.signalled("caller", offer, true);
    pool.allow(false);
    pool.allow(true);
    await pool.signalled("caller", offer, true);
    // The first connection hears of its end late.
    const [, old] = connections;
    Object.defineProperty(old, "connectionState", { value: "failed" });
    old.onconnectionstatechange();
    pool.allow(false);
    return connections.slice(1).map((pc) => pc.signalingState);
  });
  assert.deepEqual(states, ["closed", "closed"]);
});

// Twenty whole visitors would be slow, so this runs twenty pools in one page.
test("the pool is capped, and an idle connection gives way", async (rig) => {
  const page = await withModules(rig);
  const result = await page.evaluate(async () => {
    const { Pool } = await import("/page/pool.js");
    const pools = Array.from({ length: 21 }, (_, from) => {
      const pool = new Pool(
        ({ type, peer, payload }) => type === "signal" && pools[peer].signalled(String(from), payload, true),
      );
      pool.allow(true);
      return pool;
    });
    const open = new Set();
    const connect = (peer) =>
      new Promise((resolve) => {
        const { port1, port2 } = new MessageChannel();
        port1.onmessage = ({ data }) => {
          open[data === "open" ? "add" : "delete"](peer);
          resolve();
        };
        pools[0].connect(String(peer), port2);
      });
    await Promise.all(Array.from({ length: 19 }, (_, i) => connect(i + 1)));
    const atOnce = open.size;
    await new Promise((resolve) => setTimeout(resolve, 2100));
    await connect(20);
    return [atOnce, open.size, open.has(20)];
  });
  assert.deepEqual(result, [16, 16, true]);
});

test("on a public site, no stranger's candidate on a local network is tried", async (rig) => {
  rig.host = "192.0.2.1";
  const page = await withModules(rig);
  const remote = ["203.0.113.5", "2001:db8::5", "172.32.0.1"];
  const local = [
    "192.168.1.1",
    "10.0.0.1",
    "172.20.0.1",
    "127.0.0.1",
    "169.254.1.1",
    "100.64.0.1",
    "0.0.0.0",
    "224.0.0.1",
  ];
  local.push("::1", "fd00::1", "fe80::1", "::ffff:10.0.0.1", "012.0.0.1", "printer.local", "router.example");
  const tried = await page.evaluate(
    async (hosts) => {
      const { Pool } = await import("/page/pool.js");
      const caller = new RTCPeerConnection();
      caller.createDataChannel("");
      const { sdp } = await caller.createOffer();
      const line = (host, port) => `candidate:1 1 udp 1 ${host} ${port} typ host`;
      const description = { type: "offer", sdp: sdp + hosts.map((host) => `a=${line(host, 5000)}\r\n`).join("") };

      // What reaches the connection is noted and left out, so that no packet is sent.
      const given = [];
      const { setRemoteDescription } = RTCPeerConnection.prototype;
      Object.assign(RTCPeerConnection.prototype, {
        addIceCandidate: async ({ candidate }) => given.push(candidate),
        setRemoteDescription(vetted) {
          given.push(...vetted.sdp.match(/candidate:.*/g));
          return setRemoteDescription.call(this, { type: "offer", sdp });
        },
      });
      const pool = new Pool(() => {});
      pool.allow(true);
      await pool.signalled("caller", JSON.stringify({ id: "1", description }), true);
      for (const host of hosts) {
        await pool.signalled("caller", JSON.stringify({ id: "1", candidate: { candidate: line(host, 6000) } }), true);
      }
      return given.map((candidate) => candidate.split(" ")[4]);
    },
    [...local, ...remote],
  );
  assert.deepEqual(tried, [...remote, ...remote]);
});
