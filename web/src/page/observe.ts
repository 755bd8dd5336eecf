/** What a page tells the reader of its loading, and of where its visitor may go next. */

import { isOwn } from "../http/describe.ts";
import type { ToReader } from "../shared/protocol.ts";

/** A pointer that rests on a link for less than this is only crossing it. */
const restMs = 50;

/** The time that a page gets to paint after its load event. */
const paintMs = 50;

/** Resolves just after the load event. */
export function afterLoad(): Promise<void> {
  return new Promise((resolve) => {
    if (document.readyState === "complete") resolve();
    else addEventListener("load", () => setTimeout(resolve, paintMs));
  });
}

export const navigationTiming = (): PerformanceNavigationTiming | undefined =>
  performance.getEntriesByType("navigation")[0] as PerformanceNavigationTiming | undefined;

/** Returns what the page used up to its load event. Styles and scripts come before the rest. */
export function loadReport(controlled: boolean): ToReader {
  const { name = "", loadEventStart } = navigationTiming() ?? {};
  const entries = performance.getEntriesByType("resource") as PerformanceResourceTiming[];
  const used = entries.filter(({ startTime }) => !loadEventStart || startTime <= loadEventStart);
  const isLate = ({ initiatorType }: PerformanceResourceTiming): number =>
    Number(!/^(link|script)$/.test(initiatorType));
  const urls = used.sort((a, b) => isLate(a) - isLate(b)).map((entry) => entry.name);
  return { type: "loaded", url: isOwn(name) ? name : location.href, used: urls, controlled, ageMs: performance.now() };
}

/** Calls `pull` with each of the site's other pages that the visitor points at, presses or moves the focus to. */
export function watchLinks(pull: (url: string) => void): void {
  let resting: ReturnType<typeof setTimeout> | undefined;
  let pointed: string | undefined;
  const consider = (event: Event): void => {
    const link = event.composedPath().find((target) => target instanceof HTMLAnchorElement);
    const url = link?.href.split("#")[0];
    const pressed = event.type === "pointerdown";
    if (url === pointed && !pressed) return;
    pointed = url;
    clearTimeout(resting);
    if (!url || !isOwn(url) || url === location.href.split("#")[0] || link?.hasAttribute("download")) return;
    resting = setTimeout(pull, pressed ? 0 : restMs, url);
  };
  // The pointer may have come over a link before the shim started.
  for (const type of ["pointermove", "pointerdown", "focusin"]) addEventListener(type, consider, true);
}
