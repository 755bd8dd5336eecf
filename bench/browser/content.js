// Made-up files. Each depends only on its path and size, so every run has the same.

import { createHash } from "node:crypto";
import { crc32, deflateSync } from "node:zlib";

/** Returns bytes that do not compress. */
export function noise(seed, length) {
  return createHash("shake256", { outputLength: length }).update(seed).digest();
}

/** Returns a square PNG of about that many bytes. */
export function picture(path, bytes) {
  const side = Math.round(Math.sqrt(bytes / 3));
  const header = Buffer.concat([uint32(side), uint32(side), Buffer.of(8, 2, 0, 0, 0)]); // 8-bit RGB
  const rowLength = 1 + 3 * side;
  const rows = noise(path, side * rowLength);
  for (let row = 0; row < side; row++) rows[row * rowLength] = 0; // No filter.
  return Buffer.concat([
    Buffer.from("\x89PNG\r\n\x1a\n", "latin1"),
    pngChunk("IHDR", header),
    pngChunk("IDAT", deflateSync(rows)),
    pngChunk("IEND", Buffer.of()),
  ]);
}

function pngChunk(type, data) {
  const body = Buffer.concat([Buffer.from(type), data]);
  return Buffer.concat([uint32(data.length), body, uint32(crc32(body))]);
}

function uint32(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** Returns a script that adds its path to `window.ran`. Like most of a library, its functions are never called. */
export function script(path, bytes) {
  const functions = lines(path, bytes, (word) => {
    const [name, argument] = [word(), word()];
    return `  function ${name}(${argument}) { return ${argument}.${word()} ? this.${word()}(${argument}) : "${word()}"; },`;
  });
  return Buffer.from(`(window.library ??= []).push(\n${functions});\n(window.ran ??= []).push("${path}");\n`);
}

/** Returns a style sheet whose rules match nothing. */
export function styleSheet(path, bytes) {
  const rule = (word) => `.${word()} > .${word()} { grid-area: ${word()}; animation-name: ${word()}; display: block; }`;
  return Buffer.from(lines(path, bytes, rule));
}

/** Returns paragraphs of HTML. */
export function prose(path, bytes) {
  return lines(path, bytes, (word) => `<p>${Array.from({ length: 40 }, word).join(" ")}.</p>`);
}

/** With this many words, gzip takes the scripts and styles to a little under a quarter, as it does real ones. */
const vocabulary = Array.from({ length: 900 }, (_, i) => {
  const letters = noise(`word ${i}`, 6 + (i % 5)).map((byte) => 97 + (byte % 26));
  return letters.toString();
});

/** Returns about that many bytes of lines. `line` makes one, and is given a function that draws a word. */
function lines(seed, bytes, line) {
  const draws = noise(seed, bytes);
  let drawn = 0;
  const word = () => vocabulary[draws.readUInt16BE(2 * drawn++) % vocabulary.length];
  let text = "";
  while (text.length < bytes) text += `${line(word)}\n`;
  return text;
}
