// Makes a real browser lie to its neighbours.

/** The types of some messages. */
export const [replyFmd, replyChunk, page] = [5, 8, 27];

/**
 * From now on a tab's replies of one type pass through `change`, a function of their fields' bytes
 * and of `arg`. If that returns nothing, neither the reply nor any later one is sent.
 */
export function tamper(tab, type, change, arg) {
  return tab.evaluate(
    ([type, source, arg]) => {
      const change = new Function(`return ${source}`)();
      const { send } = RTCDataChannel.prototype;
      let [packet, silent] = [[], false];
      window.tampered = 0;
      RTCDataChannel.prototype.send = function (frame) {
        packet = packet.concat([...frame.subarray(1)]);
        if (frame[0] === 0) return;
        if (packet[0] === 2 && packet[2] === type) {
          window.tampered++;
          const fields = change(packet.slice(3), arg);
          silent ||= !fields;
          packet = packet.slice(0, 3).concat(fields ?? []);
        }
        while (packet.length > 0 && !silent) {
          const part = packet.splice(0, 16_383);
          send.call(this, Uint8Array.from([packet.length === 0, ...part]));
        }
        packet = [];
      };
    },
    [type, String(change), arg],
  );
}
