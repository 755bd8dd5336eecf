import { Consent, isMetered } from "./page/consent.ts";
import { loadModule } from "./page/modules.ts";
import { afterLoad, navigationTiming, watchLinks } from "./page/observe.ts";
import type { Options, Wording } from "./page/options.ts";
import { remove } from "./page/service-worker.ts";
import { type Page, Session } from "./page/session.ts";
import { loadSiteFile, mayMatch, nodesOf, siteFileMs } from "./page/site-file.ts";
import type { Prompt } from "./prompt.ts";
import { deferred, messageOf, nothing, within } from "./shared/async.ts";
import { noBytes, type Outcome, type Script, type Source, type Stats } from "./shared/protocol.ts";

export type { Options, Outcome, Source, Stats, Wording };

/** The `detail` of each event. */
export interface Events {
  /** A request from any of the site's tabs was answered. */
  response: Outcome;
  /** The node that this browser is attached to has changed. */
  node: { url: string | null };
  /** Something keeps the swarm from helping. The console has it too. */
  warning: { message: string };
}

export interface Crowdcache extends EventTarget {
  /**
   * Starts the reader now, and resolves to whether it has reached a node. With a
   * service worker, it also waits for that to take the page. It never rejects.
   */
  readonly ready: Promise<boolean>;
  /** The platform's `fetch`, through the swarm where the site's routes allow. */
  fetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response>;
  /**
   * Gives or withdraws the visitor's consent to connect to other visitors and to
   * upload. It is remembered. Returns whether there is consent.
   */
  consent(granted?: boolean): boolean;
  /** Opens the consent prompt, whatever the site file says. */
  ask(): void;
  stats(): Promise<Stats>;
  addEventListener<K extends keyof Events>(
    type: K,
    listener: (event: CustomEvent<Events[K]>) => void,
    options?: boolean | AddEventListenerOptions,
  ): void;
  addEventListener(...args: Parameters<EventTarget["addEventListener"]>): void;
  removeEventListener<K extends keyof Events>(
    type: K,
    listener: (event: CustomEvent<Events[K]>) => void,
    options?: boolean | EventListenerOptions,
  ): void;
  removeEventListener(...args: Parameters<EventTarget["removeEventListener"]>): void;
}

declare global {
  interface Window {
    /** Set by the script tag. */
    crowdcache?: Crowdcache;
  }
}

/** Starts the shim for this page. Call it once. */
export function start(options: Options): Crowdcache {
  return new Shim(options) as Crowdcache;
}

/** Set by the build. */
declare const PROMPT: Script;

const readyMs = 30_000;
/** The wait for the site file, which itself gives the wait for the rest. */
const usualWaitMs = 1000;
/** How often an open page sees whether its site file is due. */
const recheckMs = siteFileMs / 10;

class Shim extends EventTarget implements Omit<Crowdcache, "addEventListener" | "removeEventListener"> {
  // The page may go on to replace window.fetch with this.fetch.
  readonly #fetch = self.fetch.bind(self);
  readonly #options: Options;
  readonly #warned = new Set<string>();
  readonly #loaded = afterLoad();
  readonly #wanted = deferred();
  readonly #started: Promise<void>;
  readonly #consent = new Consent(() => {
    this.#session?.consentChanged();
    this.#prompt?.render();
  });
  /** Undefined until the site file has been read, and while it turns the shim off. */
  #page: Page | undefined;
  #session: Session | undefined;
  #prompt: Prompt | undefined;
  #ready: Promise<boolean> | undefined;
  #node: string | null = null;

  constructor(options: Options) {
    super();
    this.#options = options;
    // A first visit loads its own content first. On a later one the worker is at work already.
    if (navigator.serviceWorker?.controller) this.#wanted.resolve();
    else void this.#loaded.then(this.#wanted.resolve);
    this.#started = this.#begin(Boolean(navigator.serviceWorker?.controller)).catch((error: unknown) =>
      this.#warn(`${messageOf(error)}; the origin serves`),
    );
  }

  get ready(): Promise<boolean> {
    this.#wanted.resolve();
    this.#ready ??= this.#started.then(
      async () => (this.#session && (await within(readyMs, this.#session.ready()))) ?? false,
    );
    return this.#ready;
  }

  readonly fetch = async (input: RequestInfo | URL, init?: RequestInit): Promise<Response> => {
    const request = new Request(input, init);
    const start = performance.now();
    this.#wanted.resolve();
    await within(usualWaitMs, this.#started);
    const file = this.#page?.file;
    const session = this.#session;
    const { method, url, signal } = request;
    if (!file || !session || signal.aborted) return this.#fetch(request);

    const { line } = session;
    const left = (typeof file.waitMs === "number" ? file.waitMs : usualWaitMs) + start - performance.now();
    const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
    const opened = line.opened.then(() => line.standalone || navigator.serviceWorker?.controller || line.controlled);
    if (mayMatch(file, url)) await within(left, Promise.race([opened, aborted]));
    line.tell({ type: "waited", url, ms: performance.now() - start });
    if (line.standalone && !signal.aborted) return line.standalone.answer(request, this.#fetch);

    // The service worker leaves an upload to the browser, and so does not see its end.
    return this.#fetch(request).finally(() => {
      line.tell({ type: "sent", method, url });
      return method !== "GET" && session.stats();
    });
  };

  readonly consent = (granted?: boolean): boolean => {
    if (granted !== undefined) this.#consent.choose(granted === true);
    return this.#consent.granted;
  };

  readonly ask = (): void => void this.#showPrompt().then(() => this.#prompt?.open());

  readonly stats = async (): Promise<Stats> =>
    (await this.#session?.stats()) ?? { bytes: noBytes(), node: null, channels: 0 };

  async #begin(wasControlled: boolean): Promise<void> {
    await this.#wanted.promise;
    const file = await loadSiteFile(this.#options, this.#fetch, navigationTiming()?.type === "reload");
    this.#page = {
      ...{
        file,
        wasControlled,
        options: this.#options,
        consent: this.#consent,
        loaded: this.#loaded,
        warn: this.#warn,
      },
      fetch: this.fetch,
      onOutcome: (outcome) => this.#emit("response", outcome),
      onNode: (url) => this.#noteNode(url),
    };
    await this.#apply(this.#page);
    this.#show();

    // A page in the back/forward cache must hold nothing open.
    // A frozen one must leave the channels to another tab. Its events do not bubble.
    for (const type of ["pagehide", "freeze"]) addEventListener(type, () => this.#hide(), true);
    for (const type of ["pageshow", "resume"]) addEventListener(type, () => this.#show(), true);
    watchLinks((url) => isMetered() || this.#session?.line.tell({ type: "hover", url }));
    setInterval(() => this.#recheck().catch(nothing), recheckMs);
  }

  /** Acts on what the site file says to a page. It throws if that turns the shim off. */
  async #apply({ file }: Page): Promise<void> {
    this.#consent.presumed = file.consent === "granted";
    if (file.consent === "ask" && self === top) void this.#loaded.then(() => this.#page && this.#showPrompt());
    if (file.shim !== false) return;
    this.#hide();
    this.#page = undefined;
    await remove(this.#options.serviceWorker);
    throw new Error('the site file has "shim": false');
  }

  async #recheck(): Promise<void> {
    const page = this.#page;
    const file = page && (await loadSiteFile(this.#options, this.#fetch, false));
    if (!file || file.text === page.file.text) return;
    page.file = file;
    await this.#apply(page);
    this.#session?.line.renew();
  }

  #show(): void {
    this.#session ??= this.#page && new Session(this.#page);
  }

  #hide(): void {
    this.#session?.close();
    this.#session = undefined;
  }

  async #showPrompt(): Promise<void> {
    try {
      const { Prompt } = await loadModule<typeof import("./prompt.ts")>(
        PROMPT,
        nodesOf(this.#options, this.#page?.file),
      );
      this.#prompt ??= new Prompt(this.#consent, this.#options);
    } catch (error) {
      this.#warn(messageOf(error));
    }
  }

  #noteNode(url: string | null): void {
    if (url === this.#node) return;
    this.#node = url;
    this.#emit("node", { url });
  }

  readonly #warn = (message: string): void => {
    if (this.#warned.has(message) || this.#warned.size > 100) return;
    this.#warned.add(message);
    console.warn(`crowdcache: ${message}`);
    this.#emit("warning", { message });
  };

  #emit<K extends keyof Events>(type: K, detail: Events[K]): void {
    this.dispatchEvent(new CustomEvent(type, { detail }));
  }
}
