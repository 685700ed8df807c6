import { bracketed, splitHostPort } from '../host';
import { type ProxyServer, parseProxyUrl } from '../proxy-url';
import { clean } from '../text';

export type SystemName = 'Windows' | 'macOS' | 'GNOME' | 'KDE';

/** What a system's proxy settings say, in one shape for all. They are tried in the order of the fields. */
export interface SystemProxy {
  readonly system: SystemName;
  /** Look for a PAC script on the network (WPAD). */
  discover?: boolean;
  /** The URL or path of a PAC script. */
  pac?: string;
  http?: ProxyServer;
  https?: ProxyServer;
  /** Serves whatever has no proxy of its own. */
  socks?: ProxyServer;
  /** Exceptions to the manual proxies, as that system writes them. */
  bypass: string[];
  /** The exceptions are the only hosts that use the proxies. */
  reversed?: boolean;
}

export const SYSTEM_SETTING = 'system';

export function hasManualProxy({ http, https, socks }: SystemProxy): boolean {
  return (http ?? https ?? socks) !== undefined;
}

export function namesProxy(settings: SystemProxy): boolean {
  return hasManualProxy(settings) || settings.pac !== undefined || settings.discover === true;
}

/**
 * Reads a dialog's host and port fields. People paste a whole URL as the host, whose port then holds.
 * `https://` there is taken to name the traffic, since no dialog offers TLS to the proxy.
 */
export function proxyOfFields(
  scheme: 'http' | 'socks5h',
  hostField: string | undefined,
  portField: string | undefined,
): ProxyServer | undefined {
  const [, written = '', login = '', address = ''] =
    /^(?:(\w*):?\/\/)?(.*@)?(.*?)\/*$/s.exec(clean(hostField ?? '')) ?? [];
  const { host, port = Number(portField) ? portField : undefined } = splitHostPort(address);
  if (host === '') return undefined;
  const chosen = /^socks4/i.test(written) ? written : /^socks/i.test(written) ? 'socks5h' : scheme;
  const name = host.startsWith('[') ? host : bracketed(host);
  return parseProxyUrl(`${chosen}://${login}${name}${port ? `:${port}` : ''}`, SYSTEM_SETTING);
}
