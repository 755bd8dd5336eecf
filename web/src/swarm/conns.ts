/** The two kinds of connection: a WebSocket to a node, and a data channel to another browser. */

import { meter } from "../reader/parts.ts";
import { deferred, nothing, Semaphore, sleep } from "../shared/async.ts";
import type { ChannelMessage } from "../shared/protocol.ts";
import type { Conn } from "./link.ts";

const highWater = 256 << 10;
/** The packets that may be on their way to a tab, or wait there for its channel. */
const window = 16;

export interface Opening extends Conn {
  /** Resolves to whether it did open. */
  opened: Promise<boolean>;
}

export function socketTo(node: string): Opening {
  const socket = new WebSocket(`${node.replace(/^http/i, "ws")}/ws`, "crowdcache.1");
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => conn.onpacket(new Uint8Array(data));
  const conn: Opening = {
    onpacket: nothing,
    onclose: nothing,
    close: () => socket.close(),
    opened: new Promise((resolve) => {
      socket.onopen = () => resolve(true);
      socket.onclose = socket.onerror = () => {
        resolve(false);
        conn.onclose();
      };
    }),
    async send(packet) {
      socket.send(packet);
      // A WebSocket has no event for this, but a worker's timers are not held back.
      while (socket.readyState === WebSocket.OPEN && socket.bufferedAmount > highWater) await sleep(10);
    },
  };
  return conn;
}

/** A worker can have no data channel, so a tab has it, and passes packets on through a port. */
export function channelOver(port: MessagePort): Opening {
  const room = new Semaphore(window);
  let closed = false;
  const { promise: opened, resolve: settle } = deferred<boolean>();
  const conn: Opening = {
    onpacket: nothing,
    onclose: nothing,
    lossy: true,
    opened,
    async send(packet) {
      await room.acquire();
      if (closed) room.release();
      else port.postMessage(packet satisfies ChannelMessage, [packet.buffer]);
    },
    close() {
      if (closed) return;
      closed = true;
      port.postMessage("close" satisfies ChannelMessage);
      port.close();
      for (let i = 0; i < window; i++) room.release();
      settle(false);
      conn.onclose();
    },
  };
  port.onmessage = ({ data }: MessageEvent<ChannelMessage>) => {
    if (data === "open") settle(true);
    else if (data === "sent") room.release();
    else if (data === "close") conn.close();
    else {
      if (FRONT) meter.add(data.length);
      conn.onpacket(data);
    }
  };
  return conn;
}
