import { uploadBytes } from "../page/options.ts";
import { usualWording } from "../page/wording.ts";

/** A page that comes sooner than this shows no progress. */
const quietMs = 700;

const style =
  "html{color-scheme:light dark;font:16px/1.5 system-ui,sans-serif}" +
  "main{max-width:28em;margin:18vh auto;padding:0 1em}h1{font-size:1.4em;overflow-wrap:anywhere}progress{width:100%}" +
  "button{display:block;width:100%;margin:.6em 0;padding:.7em 1em;border:1px solid GrayText;border-radius:8px;" +
  "font:inherit;color:inherit;background:Canvas;cursor:pointer}";

/** What the visitor sees while the document is open and empty. It needs nothing of the page's CSP. */
export class Screen {
  readonly #main = element("main");
  readonly #root = element("html", "", { lang: "en" });
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor() {
    const sheet = new CSSStyleSheet();
    sheet.replaceSync(style);
    document.adoptedStyleSheets = [sheet];
    const head = element("head");
    const body = element("body");
    head.append(
      element("meta", "", { name: "viewport", content: "width=device-width,initial-scale=1" }),
      element("title", location.hostname),
    );
    this.#main.setAttribute("aria-live", "polite");
    body.append(this.#main);
    this.#root.append(head, body);
    document.append(this.#root);
  }

  /** Resolves to whether the visitor will share. */
  ask(): Promise<boolean> {
    return new Promise((resolve) => {
      this.#main.replaceChildren(
        element("h1", `${location.hostname} is very busy`),
        element("p", usualWording(uploadBytes({ site: "" }) / 1e6).text),
        element("button", "Load it from other visitors", { onclick: () => resolve(true) }),
        element("button", "Wait for the busy server", { onclick: () => resolve(false) }),
      );
    });
  }

  wait(fromVisitors: boolean): void {
    const text = fromVisitors ? "Loading from other visitors…" : "Waiting for the busy server…";
    this.#main.replaceChildren();
    this.#timer = setTimeout(() => {
      this.#main.append(
        element("h1", location.hostname),
        element("p", text),
        element("progress", "", { ariaLabel: text }),
      );
    }, quietMs);
  }

  remove(): void {
    clearTimeout(this.#timer);
    document.adoptedStyleSheets = [];
    this.#root.remove();
  }
}

function element(tag: string, text = "", properties: object = {}): HTMLElement {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}
