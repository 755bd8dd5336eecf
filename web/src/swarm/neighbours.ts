import type { Binary } from "../format/bytes.ts";
import { browserAt, type Contact } from "../format/wire.ts";
import { mesh, node, pages, search, site, tabs, uploads } from "../reader/parts.ts";
import type { Tab } from "../reader/tabs.ts";
import { messageOf, sleep, within } from "../shared/async.ts";
import { Table } from "../shared/table.ts";
import { channelOver } from "./conns.ts";
import { failure, Link } from "./link.ts";
import { relay } from "./node.ts";

/** How many channels a browser opens unasked. */
const wantedNeighbours = 3;
/** How long a browser is left alone that was slow or out of reach, and one that lied. */
const avoidMs = 60_000;
const shunMs = 10 * 60_000;
/** The most complaints that are kept for the node. */
const maxComplaints = 8;
/** A browser that has lost all its neighbours seeks others after this long. With no node, it does so at each loss. */
const lonelyMs = 2000;

/** Another browser, with a data channel to it. */
export interface Neighbour {
  id: Binary;
  link: Link;
}

interface Channel extends Neighbour {
  tab: Tab;
  isOpen: boolean;
  /** Resolves when it has opened or failed. */
  opened: Promise<unknown>;
}

export class Neighbours {
  readonly #channels = new Set<Channel>();
  readonly #avoided = new Table<true>();
  readonly #liars = new Table<true>();

  /** The browsers that have failed to send a page since the node was last told. It then names them less often. */
  readonly complaints: Binary[] = [];

  /** The channels that are open, to either side's use. */
  get count(): number {
    return [...this.#channels].filter(({ isOpen }) => isOpen).length;
  }

  /** The neighbours that are worth asking, in the order in which they were introduced. */
  get open(): Neighbour[] {
    const usable = [...this.#channels].filter(({ id, isOpen }) => isOpen && !this.#avoided.get(id));
    return usable.filter((channel) => this.#channelTo(channel.id) === channel);
  }

  /** Has the node name browsers that hold the present page, and connects to them. */
  async seek(holds?: Binary): Promise<void> {
    const seeks = tabs.host && this.#channels.size < wantedNeighbours ? pages.current : undefined;
    if (!seeks && !holds) return;
    const welcome = await node.greet({ holds, seeks });
    if (!seeks) return;
    // A node knows only its own browsers. Others are found as holders of what the page used.
    const key = pages.listOf(seeks).at(-1);
    const named = welcome?.neighbours ?? (await mesh.introductions());
    for (const id of [...named, ...(key && !named[0] ? await search.browsers(key) : []), welcome?.neighbour]) {
      if (id && this.#channels.size < wantedNeighbours) this.#dial(id);
    }
  }

  /** Resolves to browsers that hold a page, and have room to send it. */
  async sendersOf(page: Binary): Promise<Binary[]> {
    return (await node.greet({ seeks: page, pulls: true }))?.neighbours ?? search.browsers(page);
  }

  complain(id: Binary): void {
    if (this.complaints.length < maxComplaints) this.complaints.push(id);
  }

  linkTo(id: Binary | undefined): Link | undefined {
    return this.open.find((neighbour) => neighbour.id === id)?.link;
  }

  /** Resolves when the channels that are opening have done so, or are late. */
  async settled(): Promise<void> {
    await within(site.waitMs / 4, Promise.all([...this.#channels].map(({ opened }) => opened)));
  }

  /** Puts holders in the order in which to ask them, and leaves out liars. Browsers come first, to spare the nodes. */
  rank(holders: Contact[]): Contact[] {
    const rankOf = ({ id, browser }: Contact): number => {
      if (!browser) return 3;
      if (this.#avoided.get(id) || !tabs.host) return 4;
      const channel = this.#channelTo(id);
      return channel ? Number(!channel.isOpen) : 2;
    };
    return holders.filter(({ id }) => !this.#liars.get(id)).sort((a, b) => rankOf(a) - rankOf(b));
  }

  /** Resolves to a link to a browser, if one is open or opens within `ms`. */
  async reach(id: Binary, ms: number): Promise<Link | undefined> {
    const channel = this.#channelTo(id) ?? (ms > 0 ? this.#dial(id) : undefined);
    if (channel && !channel.isOpen && ms > 0) await within(ms, channel.opened);
    return this.linkTo(id);
  }

  /** Takes note of how a request to a peer failed. */
  blame(id: Binary, error: unknown): void {
    const reason = messageOf(error);
    if (reason === failure.silent) this.avoid(id);
    if (reason !== failure.corrupt) return;
    this.#liars.set(id, true, shunMs);
    this.#avoided.set(id, true, shunMs);
    for (const channel of this.#channels) if (channel.id === id) channel.link.close();
  }

  avoid(id: Binary, ms = avoidMs): void {
    if (!this.#avoided.get(id)) this.#avoided.set(id, true, ms);
  }

  /** Takes a channel that another browser opened, or that a tab is opening. */
  add(tab: Tab, id: Binary, port: MessagePort): Channel {
    const conn = channelOver(port);
    const link = new Link(conn, (request, reply) => uploads.serve(id, request, reply));
    const began = performance.now();
    const opened = conn.opened.then((isOpen) => {
      channel.isOpen = isOpen && link.open;
      // One that refuses at once may only be between two pages.
      if (!isOpen) this.avoid(id, Math.min(10 * (performance.now() - began), avoidMs));
    });
    const channel: Channel = { id, link, tab, isOpen: false, opened };
    this.#channels.add(channel);
    void link.closed.then(async () => {
      this.#channels.delete(channel);
      if (!channel.isOpen || tab.gone) return;
      channel.isOpen = false;
      if (node.url) await sleep(lonelyMs);
      if (this.#channels.size === 0 || !node.url) void this.seek();
    });
    return channel;
  }

  /** Closes the channels of a tab that has gone. */
  drop(tab: Tab): void {
    for (const channel of this.#channels) if (channel.tab === tab) channel.link.close();
  }

  /** Passes a tab's WebRTC description or candidate to another browser. */
  async signal(tab: Tab, id: Binary, payload: string, isOffer: boolean): Promise<void> {
    const sent = node.call(relay(browserAt(id), { type: "signal", payload }), "ack");
    await sent.catch(() => isOffer && tab.tell({ type: "refused", peer: id }));
  }

  /** Passes another browser's signal to the tabs. It throws if this browser takes no channel from that one. */
  signalled(from: Contact, payload: string): void {
    if (!from.browser || !tabs.host || this.#liars.get(from.id)) throw new Error("unsupported");
    for (const tab of tabs.all) tab.tell({ type: "signalled", peer: from.id, payload, hosts: tab === tabs.host });
  }

  #channelTo(id: Binary): Channel | undefined {
    const channels = [...this.#channels].filter((channel) => channel.id === id);
    return channels.find(({ isOpen }) => isOpen) ?? channels[0];
  }

  #dial(id: Binary): Channel | undefined {
    const tab = tabs.host;
    if (!tab || this.#avoided.get(id) || this.#channelTo(id)) return undefined;
    const { port1, port2 } = new MessageChannel();
    tab.tell({ type: "connect", peer: id, port: port2 }, [port2]);
    return this.add(tab, id, port1);
  }
}
