import type { Settings } from '../../settings/settings';

/** What a process has to hand to its children and workers. */
export interface Parent {
  /** The path of `register.js`. */
  readonly preload: string;
  /** Node loaded us by `--require`, which it repeats in workers by itself. */
  readonly preloaded: boolean;
  readonly settings: Settings;
  /** Every value that this process has given `PROXYWIDE_INHERITED`. A copy of `process.env` may hold an old one. */
  readonly written: Set<string>;
}
