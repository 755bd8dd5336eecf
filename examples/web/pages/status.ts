/** What every page shows below its content. */

import type {} from "crowdcache";
import "./style.css";

function show(id: string, text: string): void {
  const element = document.getElementById(id);
  if (element) element.textContent = text;
}

export const showStatus = (text: string): void => show("status", text);

const kilobytes = (bytes: number): string => `${Math.round(bytes / 1000).toLocaleString("en")} KB`;

setInterval(async () => {
  const stats = await window.crowdcache?.stats();
  if (!stats) return;
  const { peer, node, local } = stats.bytes;
  show(
    "sources",
    `So far: ${kilobytes(peer)} from other visitors, ${kilobytes(node)} from the node, ${kilobytes(local)} from your own copies.`,
  );
}, 1000);
