/** The words of the consent prompt. */
export interface Wording {
  title: string;
  text: string;
  accept: string;
  decline: string;
  /** The label of the button that opens it again, with consent and without. */
  on: string;
  off: string;
}

export interface Options {
  /** The site file's URL, or its content. */
  site: string | object;
  /** The URL of a service worker to register, which imports a node's /crowdcache-sw.js. */
  serviceWorker?: string | undefined;
  /** A node to try if none in the site file answers. */
  node?: string | undefined;
  /** The most that copies may take, in megabytes. The default is 128. */
  cacheMb?: number | undefined;
  /** The most uploaded in a day, in megabytes. The default is 200; 0 only downloads. */
  uploadMb?: number | undefined;
  /** Replaces words of the consent prompt. */
  prompt?: { [K in keyof Wording]?: string | undefined } | undefined;
}

const megabytes = (value: number | undefined, usual: number): number =>
  (value !== undefined && value >= 0 ? value : usual) * 1e6;

export const cacheBytes = ({ cacheMb }: Options): number => Math.max(megabytes(cacheMb, 128), 1e6);

export const uploadBytes = ({ uploadMb }: Options): number => megabytes(uploadMb, 200);
