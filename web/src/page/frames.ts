import { type Bytes, concat } from "../format/bytes.ts";
import { type ChannelMessage, maxPacket } from "../shared/protocol.ts";

/** Browsers agree on no larger message. Its first byte is 1 if it ends a packet. */
const frameSize = 16 << 10;
/**
 * Sending pauses at twice the channel's bufferedAmountLowThreshold, which is one of these. Bytes in flight do
 * not count. On a short path, Chromium sends a longer queue in bursts that overflow its own socket, and then
 * stalls for 400 ms at a time. On a long path, a short queue slows the start.
 */
const nearQueue = 16 << 10;
export const farQueue = 128 << 10;
/** The round trip from which a path is long. */
export const farSeconds = 0.015;

/**
 * Joins a data channel to the reader's port. Only events drive it, never timers,
 * which a hidden tab would hold back.
 */
export function pipe(channel: RTCDataChannel, port: MessagePort, active: () => void, close: () => void): void {
  const tell = (message: ChannelMessage, transfer: Transferable[] = []): void => port.postMessage(message, transfer);
  /** The reader sends only a few packets ahead. */
  const unsent: Bytes[] = [];
  let parts: Uint8Array[] = [];
  let size = 0;

  const pump = (): void => {
    while (
      unsent[0] &&
      channel.readyState === "open" &&
      channel.bufferedAmount < 2 * channel.bufferedAmountLowThreshold
    ) {
      const part = unsent[0].subarray(0, frameSize - 1);
      unsent[0] = unsent[0].subarray(part.length);
      const last = unsent[0].length === 0;
      try {
        channel.send(concat([Uint8Array.of(Number(last)), part]));
      } catch {
        close();
        return;
      }
      if (last) {
        unsent.shift();
        tell("sent");
      }
    }
  };

  channel.binaryType = "arraybuffer";
  channel.bufferedAmountLowThreshold = nearQueue;
  channel.onbufferedamountlow = pump;
  channel.onclose = close;
  channel.onmessage = ({ data }: MessageEvent<unknown>) => {
    const frame = data instanceof ArrayBuffer ? new Uint8Array(data) : new Uint8Array();
    size += frame.length - 1;
    if (frame.length < 2 || size > maxPacket) return close();
    active();
    parts.push(frame.subarray(1));
    if (frame[0] === 0) return;
    const packet = concat(parts);
    [parts, size] = [[], 0];
    tell(packet, [packet.buffer]);
  };
  port.onmessage = ({ data }: MessageEvent<ChannelMessage>) => {
    if (typeof data === "string") return close();
    active();
    unsent.push(data);
    pump();
  };
}
