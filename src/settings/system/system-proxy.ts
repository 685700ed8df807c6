import type { ProxyServer } from '../proxy-url';

/** What an operating system's proxy settings say, in one shape for all three. */
export interface SystemProxy {
  /** A PAC script, which outranks the manual proxies. */
  pac?: string;
  http?: ProxyServer;
  https?: ProxyServer;
  /** Serves whatever has no proxy of its own. */
  socks?: ProxyServer;
  /** Entries in `no_proxy` syntax. */
  bypass: string[];
}

export const SYSTEM_SETTING = 'system';
