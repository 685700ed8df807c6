import { type Address, authority, canonicalHost, parsePort } from './host';
import type { Login } from './login';
import { isPlainProxyUrl } from './plain-values';

export type ProxyScheme = 'http' | 'https' | 'socks4' | 'socks4a' | 'socks5' | 'socks5h';

export interface ProxyServer extends Address {
  readonly scheme: ProxyScheme;
  readonly login: Login | undefined;
  /** The URL with `***` for the login, whose user name may be a key: the only form that is ever shown. */
  readonly label: string;
  /** Auto-detection found it under `system`. Anyone on the network can be that proxy, so it gets no secret in clear. */
  readonly isDiscovered: boolean;
  /** The name of the setting that led to it, once the router has chosen it. */
  readonly namedBy: string | undefined;
}

export function proxyServer(scheme: ProxyScheme, address: Address, login?: Login): ProxyServer {
  const { host, port } = address;
  return {
    scheme,
    host,
    port,
    login,
    label: `${scheme}://${login ? '***@' : ''}${authority(address)}`,
    isDiscovered: false,
    namedBy: undefined,
  };
}

export function speaksHttp(proxy: ProxyServer | undefined): proxy is ProxyServer {
  return proxy?.scheme === 'http' || proxy?.scheme === 'https';
}

/** The proxies to pass, in order. Empty means direct. */
export type Route = readonly ProxyServer[];

export function describeRoute(route: Route): string {
  return route.map((proxy) => proxy.label).join(' > ') || 'direct';
}

/** Reads `http://host:port`, which most settings are, without the parser in `proxy-setting.ts`. Undefined for other text. */
export function parsePlainProxy(text: string): ProxyServer | undefined {
  if (!text.startsWith('http://') || text.includes('@') || !isPlainProxyUrl(text)) return undefined;
  const colon = text.lastIndexOf(':');
  const host = canonicalHost(text.slice('http://'.length, colon));
  const port = parsePort(text.slice(colon + 1, text.endsWith('/') ? -1 : undefined));
  return host && port ? proxyServer('http', { host, port }) : undefined;
}

/** Stands for a proxy that cannot be handed to a child. It is no proxy URL, so requests fail. */
export const WITHHELD = 'withheld://';
