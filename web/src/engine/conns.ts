import { Queue } from "../shared/async.ts";
import type { PortMessage } from "../shared/host.ts";
import type { Bytes } from "../shared/protocol.ts";
import type { Conn } from "./go.ts";

/** A peer that gets this far ahead of the engine is flooding it. */
const maxUnread = 4096;
const highWater = 256 << 10;

const closed = (): Error => new Error("the connection is closed");

/** Opens a WebSocket to a node. */
export async function dial(node: string, signal: AbortSignal): Promise<Conn> {
  const socket = new WebSocket(`${node.replace(/^http/i, "ws")}/ws`, "crowdcache.1");
  const packets = new Queue<Bytes>();
  const close = (): void => {
    packets.fail(closed());
    socket.close();
  };
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) =>
    packets.length < maxUnread ? packets.push(new Uint8Array(data)) : close();
  await new Promise((resolve, reject) => {
    socket.onopen = resolve;
    socket.onclose = socket.onerror = () => reject(closed());
    signal.addEventListener("abort", close);
  });
  socket.onclose = close;
  return {
    async send(packet) {
      // A WebSocket has no event for this, but a worker's timers are not held back.
      while (socket.readyState === WebSocket.OPEN && socket.bufferedAmount > highWater) {
        await new Promise((resolve) => setTimeout(resolve, 10));
      }
      if (socket.readyState !== WebSocket.OPEN) throw closed();
      socket.send(packet);
    },
    receive: () => packets.take(),
    close,
  };
}

/** A data channel, through its port to the tab that has it. */
export class Channel implements Conn {
  readonly #port: MessagePort;
  readonly #packets = new Queue<Bytes>();
  /** "open", and then "sent" for each packet. */
  readonly #progress = new Queue<string>();
  #closed: (() => void) | undefined;

  constructor(port: MessagePort, onClose: () => void) {
    this.#port = port;
    this.#closed = onClose;
    port.onmessage = ({ data }: MessageEvent<PortMessage>) => {
      if (data === "close" || this.#packets.length >= maxUnread) this.close();
      else if (typeof data === "string") this.#progress.push(data);
      else this.#packets.push(data);
    };
  }

  async opened(): Promise<void> {
    await this.#progress.take();
  }

  async send(packet: Bytes): Promise<void> {
    this.#port.postMessage(packet satisfies PortMessage, [packet.buffer]);
    await this.#progress.take();
  }

  receive(): Promise<Bytes> {
    return this.#packets.take();
  }

  close(): void {
    this.#closed?.();
    this.#closed = undefined;
    this.#port.postMessage("close" satisfies PortMessage);
    this.#port.close();
    this.#packets.fail(closed());
    this.#progress.fail(closed());
  }
}
