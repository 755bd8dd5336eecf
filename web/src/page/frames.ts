import { maxPacket, type PortMessage } from "../shared/host.ts";
import type { Bytes } from "../shared/protocol.ts";

/** Browsers agree on no larger message. Its first byte is 1 if it ends a packet. */
const frameSize = 16 << 10;
/** Sending pauses above this many queued bytes, far below what closes a channel. */
const highWater = 512 << 10;

/**
 * Joins a data channel to the engine's port. Only events drive it, never timers,
 * which a hidden tab would hold back.
 */
export function pipe(channel: RTCDataChannel, port: MessagePort, active: () => void, close: () => void): void {
  const tell = (message: PortMessage, transfer: Transferable[] = []): void => port.postMessage(message, transfer);
  let sending: Bytes | undefined;
  let parts: Uint8Array[] = [];
  let size = 0;

  const pump = (): void => {
    while (sending && channel.readyState === "open" && channel.bufferedAmount < highWater) {
      const part = sending.subarray(0, frameSize - 1);
      sending = part.length < sending.length ? sending.subarray(part.length) : undefined;
      const frame = new Uint8Array(1 + part.length);
      frame[0] = sending ? 0 : 1;
      frame.set(part, 1);
      try {
        channel.send(frame);
      } catch {
        close();
        return;
      }
      if (!sending) tell("sent");
    }
  };

  channel.binaryType = "arraybuffer";
  channel.bufferedAmountLowThreshold = highWater / 2;
  channel.onbufferedamountlow = pump;
  channel.onclose = close;
  channel.onmessage = ({ data }: MessageEvent<unknown>) => {
    const frame = data instanceof ArrayBuffer ? new Uint8Array(data) : new Uint8Array();
    size += frame.length - 1;
    if (frame.length < 2 || size > maxPacket) return close();
    active();
    parts.push(frame.subarray(1));
    if (frame[0] === 0) return;
    const packet = new Uint8Array(size);
    size = 0;
    for (const part of parts) {
      packet.set(part, size);
      size += part.length;
    }
    [parts, size] = [[], 0];
    tell(packet, [packet.buffer]);
  };
  port.onmessage = ({ data }: MessageEvent<PortMessage>) => {
    if (typeof data === "string") return close();
    active();
    sending = data;
    pump();
  };
}
