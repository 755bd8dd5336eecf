/** Keeps strangers from pointing this browser at its own network, which browsers ask the visitor's leave for. */

/** The IPv4 networks that are private, shared, link-local, loopback or multicast. */
const reserved =
  /^(0|10\.|127|169\.254|192\.168|172\.(1[6-9]|2\d|3[01])\.|100\.(6[4-9]|[7-9]\d|1[0-2]\d)\.|2(2[4-9]|[3-5]\d))/;

/** Reports whether a host is an IP address on the internet. No name is, as it might stand for any. */
export const isPublic = (host: string): boolean =>
  /^(([1-9]\d*|0)(\.([1-9]\d*|0)){3}$|[23]\w{3}:)/.test(host) && (host.includes(":") || !reserved.test(host));

/** Reports whether this page has itself come from the visitor's machine or network. */
export const isLocalPage = (): boolean =>
  /^([\d.]+|\[.*|(.*\.)?localhost)$/.test(location.hostname) && !isPublic(location.hostname.replace("[", ""));

/** Removes from a description, or a lone candidate, each candidate whose address is not public. */
export const publicOnly = (text: string): string =>
  text.replace(/^.*candidate:.*\s*/gim, (line) =>
    isPublic(/^\S+ \d+ \w+ \d+ (\S+) /.exec(line)?.[1] ?? "") ? line : "",
  );
