import { deferred, nothing, randomId, within } from "../shared/async.ts";
import type { ChannelMessage, ToReader } from "../shared/protocol.ts";
import { isLocalPage, isPublic, publicOnly } from "./addresses.ts";
import { farQueue, farSeconds, pipe } from "./frames.ts";

/** One pool serves every object, far below any browser's own limit. */
const capacity = 16;
/** A connection that has been quiet this long gives way to a new one. */
const idleMs = 2000;
const openingMs = 10_000;
/** How long a description waits for the address that STUN finds. Each candidate that misses it is a message of its own. */
const gatherMs = 150;

interface Signal {
  id: string;
  description?: RTCSessionDescriptionInit | null;
  candidate?: RTCIceCandidateInit;
}

interface Connection {
  peer: string;
  pc: RTCPeerConnection;
  open: boolean;
  lastActive: number;
  /** Candidates that came ahead of the other side's description. */
  early: RTCIceCandidateInit[];
  close(): void;
}

/** The WebRTC connections of one tab. A worker cannot have any. */
export class Pool {
  readonly #connections = new Map<string, Connection>();
  readonly #tell: (message: ToReader, transfer?: Transferable[]) => void;
  readonly #exhausted: () => void;
  #servers: RTCIceServer[] = [];
  #allowed = false;
  /** Set if the site is on the visitor's own network, and so may its other visitors be. */
  #isLocal = isLocalPage();

  /** `exhausted` is called when the browser will make no more connections. */
  constructor(tell: (message: ToReader, transfer?: Transferable[]) => void, exhausted: () => void) {
    this.#tell = tell;
    this.#exhausted = exhausted;
  }

  /** Until this is set, no RTCPeerConnection is made. Unsetting it closes them all. */
  allow(allowed: boolean): void {
    this.#allowed = allowed;
    if (!allowed) for (const connection of this.#connections.values()) connection.close();
  }

  useServers(node: string, stunPort: number, turn: RTCIceServer | undefined): void {
    this.#servers = [stunPort ? { urls: `stun:${new URL(node).hostname}:${stunPort}` } : [], turn ?? []].flat();
  }

  /** Opens a channel, and says "open" or "close" on the port. */
  connect(peer: string, port: MessagePort): void {
    const id = randomId();
    const connection = this.#add(peer, id, port);
    if (connection) this.#describe(connection, id).catch(connection.close);
    else port.postMessage("close" satisfies ChannelMessage);
  }

  /** Gives up on a browser that takes no offer. */
  refused(peer: string): void {
    for (const c of this.#connections.values()) if (c.peer === peer && !c.open) c.close();
  }

  /** Takes a stranger's signal. Whatever is wrong with it costs only its connection. */
  async signalled(peer: string, payload: string, takesOffers: boolean): Promise<void> {
    let connection: Connection | undefined;
    try {
      const { id, description, candidate } = JSON.parse(payload) as Signal;
      connection = this.#connections.get(peer + id);
      if (!connection && takesOffers && description?.type === "offer") {
        const { port1, port2 } = new MessageChannel();
        connection = this.#add(peer, id, port1, () => this.#tell({ type: "accept", peer, port: port2 }, [port2]));
      }
      if (!connection) return;
      const { pc, early } = connection;
      const vetted = (text = ""): string => (this.#isLocal ? text : publicOnly(text));
      if (candidate && vetted(candidate.candidate) === candidate.candidate && early.length < 32) early.push(candidate);
      if (description && !pc.remoteDescription) {
        await pc.setRemoteDescription({ type: description.type, sdp: vetted(description.sdp) });
        if (description.type === "offer") await this.#describe(connection, id);
      }
      if (pc.remoteDescription) for (const next of early.splice(0)) pc.addIceCandidate(next).catch(nothing);
    } catch {
      connection?.close();
    }
  }

  async #describe({ peer, pc }: Connection, id: string): Promise<void> {
    const gathered = deferred();
    let isSent = false;
    pc.onicecandidate = ({ candidate }) => {
      const isSeen = candidate?.type === "srflx";
      // The node sees this browser at a local address.
      if (isSeen && !isPublic(`${candidate.address}`)) this.#isLocal = true;
      if (!candidate || isSeen) gathered.resolve();
      if (isSent && candidate?.protocol === "udp") this.#signal(peer, { id, candidate });
    };
    await pc.setLocalDescription();
    await within(gatherMs, gathered.promise);
    isSent = true;
    this.#signal(peer, { id, description: pc.localDescription });
  }

  #signal(peer: string, signal: Signal): void {
    // The site pays for each signal, so what is optional is left out.
    const payload = JSON.stringify(signal).replace(/ generation[^\\"]*/g, "");
    this.#tell({ type: "signal", peer, payload, offer: signal.description?.type === "offer" });
  }

  #add(peer: string, id: string, port: MessagePort, opened?: () => void): Connection | undefined {
    if (!this.#allowed || !this.#makeRoom(peer)) return undefined;
    let pc: RTCPeerConnection;
    try {
      pc = new RTCPeerConnection({ iceServers: this.#servers });
    } catch {
      this.#exhausted();
      return undefined;
    }
    const close = (): void => {
      // An offer that comes twice, by two ways, may have made another connection under this name.
      if (this.#connections.get(peer + id) !== connection) return;
      this.#connections.delete(peer + id);
      port.postMessage("close" satisfies ChannelMessage);
      port.close();
      pc.close();
    };
    const connection: Connection = { peer, pc, open: false, lastActive: performance.now(), early: [], close };
    this.#connections.set(peer + id, connection);

    const channel = pc.createDataChannel("crowdcache", { negotiated: true, id: 0 });
    const active = (): void => {
      connection.lastActive = performance.now();
    };
    pipe(channel, port, active, close);
    channel.onopen = async () => {
      connection.open = true;
      active();
      port.postMessage("open" satisfies ChannelMessage);
      opened?.();
      for (const { currentRoundTripTime } of (await pc.getStats()).values()) {
        if (currentRoundTripTime > farSeconds) channel.bufferedAmountLowThreshold = farQueue;
      }
    };
    pc.onconnectionstatechange = () => pc.connectionState === "failed" && close();
    setTimeout(() => connection.open || close(), openingMs);
    return connection;
  }

  #makeRoom(peer: string): boolean {
    const all = [...this.#connections.values()];
    // Two come of both sides calling at once. More would be one browser taking the pool.
    if (all.filter((c) => c.peer === peer).length >= 2) return false;
    if (all.length < capacity) return true;
    const [idlest] = all.sort((a, b) => a.lastActive - b.lastActive);
    if (!idlest || performance.now() - idlest.lastActive < idleMs) return false;
    idlest.close();
    return true;
  }
}
