// A browser's stream fails on bytes after the end, as the Compression Standard demands.
// Node 20's ignores them, so this adds that failure, after all the output.

import { inflateRawSync } from "node:zlib";

globalThis.DecompressionStream = class extends DecompressionStream {
  #input = [];
  #inlet = new TransformStream({
    transform: (part, controller) => {
      this.#input.push(part);
      controller.enqueue(part);
    },
  });
  #outlet = new TransformStream({
    flush: () => {
      const input = Buffer.concat(this.#input);
      if (inflateRawSync(input, { info: true }).engine.bytesWritten < input.length)
        throw new TypeError("trailing bytes");
    },
  });

  constructor(format) {
    super(format);
    this.#inlet.readable.pipeThrough({ writable: super.writable, readable: super.readable }).pipeThrough(this.#outlet);
  }

  get writable() {
    return this.#inlet.writable;
  }

  get readable() {
    return this.#outlet.readable;
  }
};
