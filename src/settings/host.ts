import type { Login } from './login';
import { isPlainProxyUrl } from './plain-values';

/**
 * The one spelling of a host: lower case, punycode, no brackets, IP addresses in their shortest form.
 * Undefined for text that is no host, so a canonical host is always safe to put in a request.
 */
export function canonicalHost(text: string): string | undefined {
  if (isPlainName(text)) return text;
  // eslint-disable-next-line no-control-regex
  if (/[\x00-\x20/\\?#@]/.test(text)) return undefined;
  const bare = /^\[(.*)\]$/.exec(text)?.[1] ?? text;
  const zone = /^(.*:.*)(%[\w.-]+)$/.exec(bare);
  try {
    const { hostname } = new URL(`http://${bracketed(zone?.[1] ?? bare)}`);
    return hostname.startsWith('[') ? hostname.slice(1, -1) + (zone?.[2] ?? '') : hostname;
  } catch {
    return undefined;
  }
}

/** Whether text is a name in lower-case ASCII that cannot be taken for an address. */
export function isPlainName(text: string): boolean {
  return /^(?:[a-z0-9_-]+\.)*[a-z_][a-z0-9_-]*$/.test(text);
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

export function bracketed(host: string): string {
  return host.includes(':') ? `[${host}]` : host;
}

export function authority({ host, port }: Address): string {
  return `${bracketed(host)}:${port}`;
}

/** Splits `host`, `host:port`, `[v6]` or `[v6]:port`. A bare IPv6 address has no port. */
export function splitHostPort(text: string): { host: string; port: string | undefined } {
  const match = /^(\[.*\]|[^:]*):([^:\]]*)$/.exec(text);
  return match ? { host: match[1] ?? '', port: match[2] } : { host: text, port: undefined };
}

export function parsePort(text: string): number | undefined {
  const port = /^\d{1,5}$/.test(text) ? Number(text) : 0;
  return port >= 1 && port <= 65535 ? port : undefined;
}

/** Reads the `host:port` of a CONNECT request. */
export function parseAuthority(text: string): Address | undefined {
  const parts = splitHostPort(text);
  const host = canonicalHost(parts.host);
  const port = parsePort(parts.port ?? '');
  return host && port ? { host, port } : undefined;
}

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
