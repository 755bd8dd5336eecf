import { loadConfig, type Options } from "./page/config.ts";
import { host } from "./page/host.ts";
import { publishScope, register, unregister } from "./page/worker-registration.ts";
import { messageOf, randomId, within } from "./shared/async.ts";
import { Bus } from "./shared/bus.ts";
import { deleteDatabase } from "./shared/db.ts";
import { concerns, describe } from "./shared/describe.ts";
import { busName, type Notice, type Outcome, type Scope, type Source, type Stats } from "./shared/protocol.ts";
import { respond, write, writes } from "./shared/respond.ts";

export type { Options, Outcome, Source, Stats };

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
   * Starts the engine now, and resolves to whether it has reached a node. With a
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

const consentKey = "crowdcache:consent";
const readyMs = 30_000;

interface Running {
  scope: Scope;
  bus: Bus;
  /** Has this tab queue to host the engine. */
  volunteer(): void;
}

class Shim extends EventTarget implements Omit<Crowdcache, "addEventListener" | "removeEventListener"> {
  // The page may go on to replace window.fetch with this.fetch.
  readonly #fetch = self.fetch.bind(self);
  readonly #warned = new Set<string>();
  readonly #running: Promise<Running | undefined>;
  #registered: Promise<void> | undefined;
  #ready: Promise<boolean> | undefined;
  #consent = false;
  #node: string | null = null;

  constructor(options: Options) {
    super();
    try {
      this.#consent = localStorage.getItem(consentKey) === "granted";
    } catch {
      // Storage is denied, so consent lasts for this page.
    }
    this.#running = this.#begin(options).catch(
      (error: unknown) => void this.#warn(`${messageOf(error)}; the origin serves`),
    );
  }

  get ready(): Promise<boolean> {
    this.#ready ??= this.#running.then(async (running) => {
      if (!running) return false;
      const attached = running.bus.next(readyMs, (notice) => {
        if (notice.type === "engine" && notice.settled) return notice.node !== null;
        return notice.type === "failed" ? false : undefined;
      });
      running.bus.post({ type: "ping" });
      running.volunteer();
      await within(readyMs, this.#registered ?? Promise.resolve());
      return (await attached) ?? false;
    });
    return this.#ready;
  }

  readonly fetch = async (input: RequestInfo | URL, init?: RequestInit): Promise<Response> => {
    const request = new Request(input, init);
    const start = performance.now();
    const running = await within(1000, this.#running);
    if (!running || request.signal.aborted) return this.#fetch(request);
    const { scope, bus } = running;
    if (!concerns(scope, request))
      return writes(scope, request) ? write(bus, scope, request, this.#fetch) : this.#fetch(request);
    running.volunteer();
    const asked = await describe(request, async () => document.cookie);
    asked.controlled = Boolean(navigator.serviceWorker?.controller);
    const waitMs = Math.max(scope.waitMs - (performance.now() - start), 0);
    const response = await respond({ bus, request, asked, engineMs: waitMs, waitMs, fetch: this.#fetch });
    return response.type === "default"
      ? disguised(response, request.url, asked.crossOriginFrom ? "cors" : "basic")
      : response;
  };

  readonly consent = (granted?: boolean): boolean => {
    if (granted === undefined) return this.#consent;
    this.#consent = granted === true;
    try {
      localStorage.setItem(consentKey, this.#consent ? "granted" : "denied");
    } catch {
      // As in the constructor.
    }
    void this.#running.then((running) => running?.bus.post({ type: "consent", granted: granted === true }));
    return this.#consent;
  };

  readonly stats = async (): Promise<Stats> => {
    const bus = (await this.#running)?.bus;
    const id = randomId();
    let stats: Promise<Stats | undefined> | undefined;
    if (bus && (await bus.engine(100))) {
      stats = bus.next(5000, (notice) => (notice.type === "stats" && notice.id === id ? notice.stats : undefined));
      bus.post({ type: "stats", id });
    }
    return (await stats) ?? { bytes: { local: 0, peer: 0, node: 0, origin: 0, uploaded: 0 }, node: null, channels: 0 };
  };

  async #begin(options: Options): Promise<Running | undefined> {
    const config = await loadConfig(options, this.#fetch);
    const { serviceWorker } = options;
    if (!config.enabled) {
      await publishScope(null);
      if (serviceWorker) await unregister(serviceWorker);
      await deleteDatabase();
      throw new Error('the site file has "shim": false');
    }
    const { site, routes, waitMs } = config;
    const scope: Scope = { site, routes, waitMs };
    // Without locks, as on plain http, tabs cannot agree on a host: each has its own.
    const bus = new Bus(navigator.locks ? busName(config.site) : randomId());
    bus.listen((notice) => this.#hear(notice));
    this.#registered = publishScope(navigator.locks ? scope : null)
      .then(() => (serviceWorker ? register(serviceWorker) : undefined))
      .catch((error: unknown) =>
        this.#warn(`there is no service worker, so only crowdcache.fetch uses the swarm: ${messageOf(error)}`),
      );

    let hosting: AbortController | undefined;
    const volunteer = (): void => {
      if (hosting) return;
      hosting = new AbortController();
      const { signal } = hosting;
      const run = (): Promise<void> => host(config, options, bus, this.consent, signal);
      (navigator.locks?.request(bus.name, { signal }, run) ?? run()).catch((error: unknown) => {
        if (signal.aborted) return;
        const failed: Notice = { type: "failed", reason: `${messageOf(error)}; the origin serves` };
        bus.post(failed);
        bus.listen(({ type }) => type === "ping" && bus.post(failed));
      });
    };
    // A page in the back-forward cache is frozen, and must not keep the engine.
    addEventListener("pagehide", () => {
      hosting?.abort();
      hosting = undefined;
    });
    addEventListener("pageshow", ({ persisted }) => persisted && volunteer());

    // A first visit loads its own content first. A later one has the engine cached,
    // and its images are waiting for it.
    if (navigator.serviceWorker?.controller) volunteer();
    else afterLoad(volunteer);
    return { scope, bus, volunteer };
  }

  #hear(notice: Notice): void {
    if (notice.type === "consent") this.#consent = notice.granted;
    if (notice.type === "outcome") this.#emit("response", notice.outcome);
    if (notice.type === "warning") this.#warn(notice.message);
    if (notice.type === "failed") this.#warn(notice.reason);
    if (notice.type === "engine" && notice.node !== this.#node) {
      this.#node = notice.node;
      this.#emit("node", { url: notice.node });
    }
  }

  #warn(message: string): void {
    if (this.#warned.has(message) || this.#warned.size > 100) return;
    this.#warned.add(message);
    console.warn(`crowdcache: ${message}`);
    this.#emit("warning", { message });
  }

  #emit<K extends keyof Events>(type: K, detail: Events[K]): void {
    this.dispatchEvent(new CustomEvent(type, { detail }));
  }
}

function afterLoad(run: () => void): void {
  const whenIdle = (): void => void (self.requestIdleCallback?.(run, { timeout: 2000 }) ?? setTimeout(run));
  if (document.readyState === "complete") whenIdle();
  else addEventListener("load", whenIdle);
}

/** Gives a constructed response the URL and type that a fetched one has. */
function disguised(response: Response, url: string, type: ResponseType): Response {
  return Object.defineProperties(response, {
    url: { value: url.split("#")[0] },
    type: { value: type },
    clone: { value: () => disguised(Response.prototype.clone.call(response), url, type) },
  });
}
