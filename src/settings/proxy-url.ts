import { configError } from '../common/errors';
import { type Address, authority, canonicalHost, parsePort, splitHostPort } from './host';
import { type Login, parseLogin, percentDecode } from './login';
import { clean, hasControlCharacter } from './text';

const DEFAULT_PORTS = { http: 80, https: 443, socks4: 1080, socks4a: 1080, socks5: 1080, socks5h: 1080 };

export type ProxyScheme = keyof typeof DEFAULT_PORTS;

export interface ProxyServer extends Address {
  readonly scheme: ProxyScheme;
  readonly login: Login | undefined;
  /** The URL with `***` for the password: the only form that is ever shown. */
  readonly label: string;
}

export function proxyServer(scheme: ProxyScheme, address: Address, login?: Login): ProxyServer {
  const user = login ? `${encodeURIComponent(login.username.toWellFormed())}:***@` : '';
  const { host, port } = address;
  return { scheme, host, port, login, label: `${scheme}://${user}${authority(address)}` };
}

export function speaksHttp(proxy: ProxyServer | undefined): proxy is ProxyServer {
  return proxy?.scheme === 'http' || proxy?.scheme === 'https';
}

/**
 * Reads one proxy URL as people type it. `new URL()` would cut a password at `#` or `/`, so the login
 * is split off first, at the last `@`. No error quotes the value: any part of it may be a password.
 */
export function parseProxyUrl(value: string, setting: string): ProxyServer {
  const text = clean(value);
  if (hasControlCharacter(text))
    throw configError(setting, 'it holds a line break or tab; put it on one line');

  const prefix = /^([a-z][a-z0-9+.-]*):\/\//i.exec(text);
  const written = prefix?.[1]?.toLowerCase() ?? 'http';
  const scheme = written === 'socks' ? 'socks5h' : written;
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) {
    throw configError(
      setting,
      'its scheme is unknown; use http, https, socks, socks4, socks4a, socks5 or socks5h',
    );
  }

  const rest = text.slice(prefix?.[0].length ?? 0);
  const at = rest.lastIndexOf('@');
  const [hostPort = '', ...path] = rest.slice(at + 1).split('/');
  if (/\.(pac|dat)(\?|$)/i.test(path.at(-1) ?? '')) {
    throw configError(setting, 'it names a PAC file; write pac+ in front of the URL');
  }
  if (path.length > 0 && (/:$/.test(hostPort) || /^(https?|socks\w*)$/i.test(hostPort))) {
    throw configError(setting, 'its scheme is mistyped or doubled; write it as http://host:port');
  }

  const parts = splitHostPort(hostPort);
  const host =
    parts.host.includes(':') && !parts.host.startsWith('[') ? undefined : canonicalHost(parts.host);
  if (!host || /[^\w.:%-]/.test(host)) {
    throw configError(
      setting,
      'its host is missing or invalid; write http://host:port, or [::1]:port for IPv6',
    );
  }
  const port = parts.port ? parsePort(parts.port) : DEFAULT_PORTS[scheme as ProxyScheme];
  if (port === undefined) {
    throw configError(
      setting,
      'its port is not a number from 1 to 65535; write http://user:password@host:port',
    );
  }
  const login = at > 0 ? parseLogin(rest.slice(0, at), setting, percentDecode) : undefined;
  return proxyServer(scheme as ProxyScheme, { host, port }, login);
}
