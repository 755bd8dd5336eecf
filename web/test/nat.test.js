import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout } from "node:timers/promises";
import { goPublic, lan, outside6 } from "./lan.js";
import { eventually, sha256, test } from "./rig.js";

const body = randomBytes(300_000);

/** Starts a site outside, and returns the flags by which to join it. */
async function publicSite(rig, options) {
  goPublic(rig);
  await rig.site(options);
  rig.origin.files["/c/a"] = body;
  return (await rig.nodes[0].status()).addrs.flatMap((addr) => ["--bootstrap", addr]);
}

async function expectGet(peer, cache) {
  const response = await fetch(`${peer.gateway}/c/a`);
  assert.equal(sha256(Buffer.from(await response.arrayBuffer())), sha256(body));
  assert.match(response.headers.get("cache-status"), cache);
}

const relayed = (peer) =>
  eventually("it has a relay", async () => (await peer.status()).addrs.some((addr) => addr.includes("/p2p-circuit/")));

test("Go peers behind separate NATs punch a hole and share, and stay out of routing tables", async (rig) => {
  // Nothing is handed over, so the first peer is the only holder.
  const join = await publicSite(rig, { witness: false, route: { trust: "members", reshare: false } });
  const [first, second] = [await (await lan(rig)).peer(...join), await (await lan(rig)).peer(...join)];
  await Promise.all([first, second].map(relayed));
  await eventually("the node routes through neither", async () => (await rig.nodes[0].status()).routingTable === 0);
  // libp2p answers a punch only once it has noticed its public address. It looks now and then, and tells nobody.
  await setTimeout(2000);
  await expectGet(first, /fwd=miss/);
  await expectGet(second, /hit/);
  const { behindNAT, uploadedBytes, routingTable } = await first.status();
  // That is more than a relay passes.
  assert.deepEqual([behindNAT, uploadedBytes, routingTable], [true, body.length, 1]);
  assert.equal(rig.origin.count("/c/a"), 1);
});

test("Go peers behind NATs that block it fall back on a node", async (rig) => {
  const join = await publicSite(rig, { file: { waitMs: 6000 } });
  const peers = [];
  for (let i = 0; i < 2; i++) peers.push(await (await lan(rig, { symmetric: true })).peer(...join));
  await Promise.all(peers.map(relayed));
  await expectGet(peers[0], /fwd=miss/);
  await expectGet(peers[1], /hit/);
  assert.ok((await rig.nodes[0].status()).uploadedBytes >= body.length);
  assert.equal(rig.origin.count("/c/a"), 2);
});

test("a peer whose port is forwarded is found to be reachable", async (rig) => {
  const join = await publicSite(rig);
  const peer = await (await lan(rig, { open: [4001] })).peer(...join, "--listen", "/ip4/0.0.0.0/tcp/4001");
  await eventually("AutoNAT has dialled it at its router's address", async () => {
    const { addrs, behindNAT } = await peer.status();
    return !behindNAT && addrs.some((addr) => addr.startsWith(`/ip4/${new URL(peer.gateway).hostname}/tcp/4001/`));
  });
  await eventually("the node routes through it", async () => (await rig.nodes[0].status()).routingTable === 1);
});

test("with --announce, a node that is dialled at another address than it dials from is reachable", async (rig) => {
  const join = await publicSite(rig);
  const listen = ["--listen", "/ip4/0.0.0.0/tcp/4001"];
  const [unannounced, cluster] = [
    await lan(rig, { open: [4001], inbound: true }),
    await lan(rig, { open: [4001], inbound: true }),
  ];
  await relayed(await unannounced.peer(...join, ...listen));

  const announced = `/ip4/${cluster.address}/tcp/4001`;
  const peer = await cluster.peer(...join, ...listen, "--announce", announced);
  await eventually("the node routes through it", async () => (await rig.nodes[0].status()).routingTable === 1);
  await expectGet(peer, /fwd=miss/);
  const { addrs, behindNAT, id } = await peer.status();
  assert.deepEqual([addrs, behindNAT], [[`${announced}/p2p/${id}`], false]);
  const other = await (await lan(rig)).peer("--bootstrap", addrs[0]);
  await eventually("another joins through it", async () => (await other.status()).routingTable > 0);
});

test("a machine with IPv6 keeps its NAT's IPv4 address when a node sees it by IPv6", async (rig) => {
  const join = await publicSite(rig);
  const machine = await lan(rig, { open: [4001], ipv6: true });
  const peer = await machine.peer(...join, "--listen", "/ip4/0.0.0.0/tcp/4001", "--listen", "/ip6/::/tcp/4002");
  const find = async (start) => (await peer.status()).addrs.find((addr) => addr.startsWith(start));
  await eventually("it knows its router's address", () => find(`/ip4/${machine.address}/tcp/4001/`));

  const six = await eventually("it has its IPv6 address", () => find(`/ip6/${outside6}`));
  rig.listen = [`/ip6/${outside6}1/tcp/0`];
  rig.nodes.length = 0; // The next joins through the peer alone.
  await rig.node("--bootstrap", six, "--data", `${rig.folder}/six`);
  await eventually("they have met", async () => (await peer.status()).routingTable === 2);
  // libp2p looks at a host's addresses every 5 s.
  await setTimeout(6000);
  assert.ok(await find(`/ip4/${machine.address}/tcp/4001/`), `${(await peer.status()).addrs}`);
});

test("many peers behind one address are all let in", async (rig) => {
  const join = await publicSite(rig);
  const office = await lan(rig);
  const peers = [];
  for (let i = 0; i < 20; i++) peers.push(await office.peer(...join));
  await Promise.all(peers.map(relayed));
  for (const [i, peer] of peers.entries()) await expectGet(peer, i ? /hit/ : /fwd=miss/);
});

test("with --mdns, peers on one network need no bootstrap node", async (rig) => {
  await publicSite(rig, { route: { trust: "members" } });
  const office = await lan(rig);
  const [silent, first, second] = [await office.peer(), await office.peer("--mdns"), await office.peer("--mdns")];
  for (const peer of [first, second]) await eventually("they meet", async () => (await peer.status()).routingTable);
  await expectGet(first, /fwd=miss/);
  await expectGet(second, /hit/);
  await expectGet(silent, /no-peers/);
});

for (const [symmetric, source] of [
  [false, "peer"],
  [true, "node"],
]) {
  const name = symmetric ? "NATs that block it fall back on a node" : "separate NATs share";
  test(`browsers behind ${name}`, async (rig) => {
    await publicSite(rig, { file: { waitMs: 8000 } });
    const get = (page, method) =>
      page.evaluate(async (method) => {
        const response = await crowdcache.fetch("/c/a", { method });
        const bytes = [...new Uint8Array(await response.arrayBuffer())];
        return {
          cache: response.headers.get("cache-status"),
          text: btoa(bytes.map((b) => String.fromCharCode(b)).join("")),
        };
      }, method);
    const visit = async () => rig.visit({ context: await (await lan(rig, { symmetric })).context() });
    const holder = await visit();
    await get(holder);
    await eventually("it has a copy", async () => /detail=local/.test((await get(holder, "HEAD")).cache));
    const { cache, text } = await get(await visit());
    assert.ok(text === body.toString("base64"), "a wrong body");
    assert.equal(cache, `crowdcache; hit; detail=${source}`);
  });
}
