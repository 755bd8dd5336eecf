/** The part of the app that loads when a plate is first opened. */

import { GlobalWorkerOptions, getDocument } from "pdfjs-dist/legacy/build/pdf.mjs";
import workerUrl from "pdfjs-dist/legacy/build/pdf.worker.min.mjs?url";

GlobalWorkerOptions.workerSrc = workerUrl;

// Workbox can keep a whole file for offline use, but not its ranges.
const atlas = getDocument({ url: "/media/atlas.pdf", disableRange: true }).promise;

/** Draws a page of the atlas, and resolves to its text. */
export async function draw(number: number, canvas: HTMLCanvasElement): Promise<string> {
  const page = await (await atlas).getPage(number);
  await page.render({ canvas, viewport: page.getViewport({ scale: 1 }) }).promise;
  const { items } = await page.getTextContent();
  return items.map((item) => ("str" in item ? item.str : "")).join("");
}
