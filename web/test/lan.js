// Networks behind NATs or delays, in namespaces within the test's own.

import { execFileSync } from "node:child_process";
import { existsSync, readlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { chromium } from "playwright-core";
import { binary, eventually } from "./rig.js";

/**
 * libp2p ignores the ranges that are kept for documentation, so this network has to look
 * public. It exists only in the test's namespace, from which no packet leaves.
 */
const outside = "11.0.0";
export const outside6 = "2a00:11::";
let last = 1;

const shell = (script, ...prefix) => execFileSync("env", [...prefix, "sh", "-euc", script], { encoding: "utf8" });

/** Puts the rig's nodes and servers on the network outside the NATs. */
export function goPublic(rig) {
  shell(`ip link show outside >/dev/null 2>&1 ||
    { ip link add outside type bridge; ip address add ${outside}.1/24 dev outside; ip link set outside up; }`);
  rig.host = `${outside}.1`;
  rig.listen = [`/ip4/${rig.host}/tcp/0`, `/ip4/${rig.host}/udp/0/quic-v1`];
}

async function namespace(rig) {
  const { pid } = rig.spawn("unshare", ["--net", "sleep", "600"]);
  await eventually(
    "it has a namespace",
    () => readlinkSync(`/proc/${pid}/ns/net`) !== readlinkSync("/proc/self/ns/net"),
  );
  const enter = ["nsenter", `--net=/proc/${pid}/ns/net`];
  shell("ip link set lo up", ...enter);
  return { pid, enter };
}

/**
 * Moves a link from the outside network to the far end of a wire that delays each direction.
 * The kernel may have no netem, so the wire is a process.
 */
async function delay(rig, n, ms) {
  shell(`for tap in near${n} far${n}; do ip tuntap add $tap mode tap; ip link set $tap up; done
    ip link add beyond${n} type bridge; ip link set beyond${n} up
    ip link set port${n} master beyond${n}; ip link set far${n} master beyond${n}; ip link set near${n} master outside`);
  const hub = join(rig.folder, `hub${n}`);
  const stdio = ["pipe", "pipe", "pipe"]; // Each ends with its input.
  rig.spawn("vde_switch", ["--hub", "--tap", `far${n}`, "--sock", hub], { stdio });
  await eventually("the hub is there", () => existsSync(join(hub, "ctl")));
  rig.spawn("wirefilter", ["-v", `${hub}:tap://near${n}`, "-d", String(ms)], { stdio });
}

/** Returns a machine on the outside network, at a round trip from all the others. */
export async function farMachine(rig, rttMs) {
  const [n, machine] = [++last, await namespace(rig)];
  const address = `${outside}.${n}`;
  shell(`ip link add port${n} type veth peer name eth netns ${machine.pid}; ip link set port${n} up`);
  shell(`ip address add ${address}/24 dev eth; ip link set eth up`, ...machine.enter);
  // WebRTC ignores an interface without a default route.
  shell("ip route add default dev eth", ...machine.enter);
  await delay(rig, n, rttMs / 2);
  return {
    address,
    enter: machine.enter,
    context: () => contextOn(rig, machine),
    launcher: (program) => launcherOn(rig, machine, program),
  };
}

/** Returns the path of a script that runs a program on a machine. */
function launcherOn(rig, { pid, enter }, program) {
  const path = join(rig.folder, `${basename(program)}-${pid}`);
  writeFileSync(path, `#!/bin/sh\nexec ${enter.join(" ")} "${program}" "$@"\n`, { mode: 0o755 });
  return path;
}

/** Returns a browser profile on a machine. */
async function contextOn(rig, machine) {
  const executablePath = launcherOn(rig, machine, process.env.CHROMIUM);
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu"] });
  rig.defer(() => browser.close());
  return browser.newContext();
}

/**
 * Returns a network of one machine behind a router. A `symmetric` router picks a new port
 * for each destination, so no hole can be punched. It forwards the `open` ports, and
 * those from 8000 for the test's own use. With `inbound` it does so at another address than the one
 * that it connects from. With `ipv6` the machine also has a public address of that family.
 */
export async function lan(rig, { symmetric = false, open = [], inbound = false, ipv6 = false } = {}) {
  const [n, router, machine] = [++last, await namespace(rig), await namespace(rig)];
  const [address, inside] = [`${outside}.${inbound ? n + 100 : n}`, `192.168.${n}`];
  shell(`ip link add port${n} type veth peer name wan netns ${router.pid}; ip link set port${n} master outside up`);
  shell(
    `ip address add ${outside}.${n}/24 dev wan; ip address replace ${address}/24 dev wan; ip link set wan up
    ip link add lan type veth peer name eth netns ${machine.pid}
    ip address add ${inside}.1/24 dev lan; ip link set lan up
    echo 1 >/proc/sys/net/ipv4/ip_forward
    nft 'table ip router {
      chain out { type nat hook postrouting priority srcnat; oifname wan masquerade ${symmetric ? "fully-random" : ""}; }
      chain forward { type nat hook prerouting priority dstnat; ip daddr ${address} tcp dport { ${["8000-8999", ...open]} } dnat to ${inside}.2; }
      chain in { type filter hook input priority filter; iifname wan drop; }
    }'`,
    ...router.enter,
  );
  shell(
    `ip address add ${inside}.2/24 dev eth; ip link set eth up; ip route add default via ${inside}.1`,
    ...machine.enter,
  );
  if (ipv6) {
    shell(`ip address replace ${outside6}1/64 dev outside nodad
      ip link add six${n} type veth peer name six netns ${machine.pid}; ip link set six${n} master outside up`);
    shell(`ip address add ${outside6}${n}/64 dev six nodad; ip link set six up`, ...machine.enter);
  }

  let port = 8000;
  return {
    address,

    /** Starts a peer that has a gateway. */
    async peer(...args) {
      const [admin, gateway] = [port++, port++];
      const peer = rig.spawn("env", [
        ...[...machine.enter, binary, "peer", "--site", join(rig.folder, "site.json")],
        ...["--data", join(rig.folder, `peer-${n}-${admin}`), "--admin", `0.0.0.0:${admin}`],
        ...["--gateway", `0.0.0.0:${gateway}`, "--origin", rig.origin.url, ...args],
      ]);
      await eventually("the peer serves", () => peer.output.match(/(msg=serving.*){2}/s));
      peer.gateway = `http://${address}:${gateway}`;
      peer.status = async () => (await fetch(`http://${address}:${admin}/status`)).json();
      return peer;
    },

    context: () => contextOn(rig, machine),
  };
}
