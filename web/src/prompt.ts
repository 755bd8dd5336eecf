/** A node's prompt.js. Only a site that has the shim ask for consent loads it. */

import type { Consent } from "./page/consent.ts";
import { type Options, uploadBytes, type Wording } from "./page/options.ts";
import { usualWording } from "./page/wording.ts";

/** The page's own rules for crowdcache-prompt and its parts take precedence over these. */
const style =
  ":host{all:initial;position:fixed;z-index:2147483647;inset:auto auto 12px 12px;max-width:min(26em,100vw - 24px);" +
  "font:15px/1.4 system-ui,sans-serif;color-scheme:light dark;color:CanvasText}" +
  "@media print{:host{display:none}}" +
  "section,button{border:1px solid GrayText;border-radius:8px;background:Canvas;color:inherit;padding:.5em 1em}" +
  "section{max-height:80vh;overflow:auto;box-shadow:0 2px 12px #0004}h2{font-size:1.1em}" +
  "button{font:inherit;margin:0 .5em .5em 0;cursor:pointer}[part=toggle]{font-size:.8em}";

/** Asks for consent. Once it is answered, a small button stays, which opens it again. */
export class Prompt {
  readonly #consent: Consent;
  readonly #wording: Wording;
  readonly #root: ShadowRoot;
  readonly #dialog = part("section", "dialog");
  readonly #toggle = part("button", "toggle");
  /** Set while it is open at the visitor's wish, and cleared if they have dismissed it. */
  #open: boolean | undefined;

  constructor(consent: Consent, options: Options) {
    this.#consent = consent;
    const usual = usualWording(uploadBytes(options) / 1e6);
    const names = Object.keys(usual) as (keyof Wording)[];
    const given = names.map((name) => [name, options.prompt?.[name] ?? fromTag(name)]).filter(([, words]) => words);
    this.#wording = { ...usual, ...Object.fromEntries(given) };
    const { title, text, accept, decline } = this.#wording;

    const choice = (name: string, label: string, granted: boolean): HTMLElement => {
      const button = part("button", `button ${name}`, label);
      button.onclick = () => {
        consent.choose(granted);
        this.#close();
      };
      return button;
    };
    const dialog = this.#dialog;
    const paragraph = Object.assign(part("p", "text", text), { id: "text" });
    dialog.append(
      part("h2", "title", title),
      paragraph,
      choice("accept", accept, true),
      choice("decline", decline, false),
    );
    const attributes = { role: "dialog", "aria-label": title, "aria-describedby": "text", tabindex: "-1" };
    for (const [name, value] of Object.entries(attributes)) dialog.setAttribute(name, value);
    dialog.onkeydown = ({ key }) => void (key === "Escape" && this.#close());
    this.#toggle.setAttribute("aria-haspopup", "dialog");
    this.#toggle.onclick = () => this.open();

    const host = document.createElement("crowdcache-prompt");
    if (given.length === 0) host.lang = "en";
    // It takes no focus unasked, so a screen reader is told this way.
    host.setAttribute("aria-live", "polite");
    // Unlike a style element, this needs nothing of the page's Content-Security-Policy.
    const sheet = new CSSStyleSheet();
    sheet.replaceSync(style);
    this.#root = host.attachShadow({ mode: "open" });
    this.#root.adoptedStyleSheets = [sheet];
    document.documentElement.append(host);
    this.#root.append(dialog, this.#toggle);
    this.render();
  }

  open(): void {
    this.#open = true;
    this.render();
    this.#dialog.focus();
  }

  render(): void {
    const { decided, granted } = this.#consent;
    const open = this.#open ?? !decided;
    this.#dialog.hidden = !open;
    this.#toggle.hidden = open;
    this.#toggle.textContent = granted ? this.#wording.on : this.#wording.off;
  }

  #close(): void {
    this.#open = false;
    this.render();
    this.#toggle.focus();
  }
}

/** The tag's wording is read here, and not by the script that every visitor loads. */
function fromTag(name: string): string | null | undefined {
  const attribute = `data-prompt-${name}`;
  return document.querySelector(`script[${attribute}]`)?.getAttribute(attribute);
}

function part(tag: string, name: string, text = ""): HTMLElement {
  const element = document.createElement(tag);
  element.setAttribute("part", name);
  element.textContent = text;
  return element;
}
