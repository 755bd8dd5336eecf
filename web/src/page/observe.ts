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
  const withoutFragment = (url: string): string | undefined => url.split("#")[0];
  const consider = (event: Event): void => {
    clearTimeout(resting);
    const link = event.composedPath().find((target) => target instanceof HTMLAnchorElement);
    if (!link || !isOwn(link.href) || link.hasAttribute("download")) return;
    if (withoutFragment(link.href) === withoutFragment(location.href)) return;
    resting = setTimeout(pull, event.type === "pointerdown" ? 0 : restMs, link.href);
  };
  for (const type of ["pointerover", "pointerdown", "focusin"])
    addEventListener(type, consider, { capture: true, passive: true });
}
