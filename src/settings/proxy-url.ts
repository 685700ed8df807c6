import { configError } from '../common/errors';
import { warnOnce } from '../common/events';
import { type Address, authority, canonicalHost, parsePort, splitHostPort } from './host';
import { type Login, parseLogin, percentDecode } from './login';
import { clean, hasControlCharacter } from './text';

const DEFAULT_PORTS = { http: 80, https: 443, socks4: 1080, socks4a: 1080, socks5: 1080, socks5h: 1080 };

/** The keywords of a PAC result. As in Chromium, `SOCKS` is version 4, and `SOCKS5` leaves names to the proxy. */
const KEYWORDS = new Map([
  ['proxy', 'http'],
  ['http', 'http'],
  ['https', 'https'],
  ['socks', 'socks4'],
  ['socks4', 'socks4'],
  ['socks5', 'socks5h'],
]);

const SPELLING = 'write http://host:port or http://user:password@host:port';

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
  const text = withLoginFirst(clean(value));
  if (hasControlCharacter(text))
    throw configError(setting, 'it holds a line break or tab; put it on one line');

  if (/^\d{1,5}$/.test(text)) throw configError(setting, `it is a port with no host; ${SPELLING}`);

  const prefix = /^([a-z][a-z0-9+.-]*):\/\//i.exec(text);
  const written = prefix?.[1]?.toLowerCase() ?? 'http';
  const scheme = written === 'socks' ? 'socks5h' : written;
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) {
    throw configError(
      setting,
      'its scheme is unknown; use http, https, socks, socks4, socks4a, socks5 or socks5h, or pac+http for a PAC script',
    );
  }

  const rest = text.slice(prefix?.[0].length ?? 0);
  if (hasLoginLast(rest)) throw configError(setting, `its login seems to follow the host; ${SPELLING}`);
  const at = rest.lastIndexOf('@');
  const [hostPort = '', ...path] = rest.slice(at + 1).split('/');
  if (/\.(pac|dat)(\?|$)/i.test(path.at(-1) ?? '')) {
    throw configError(
      setting,
      'it names a PAC file, which must stand alone; write pac+http://host/proxy.pac',
    );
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
      `its host is missing or invalid; ${SPELLING}, with [::1] for IPv6 and commas between proxies`,
    );
  }
  const port = parts.port ? parsePort(parts.port) : DEFAULT_PORTS[scheme as ProxyScheme];
  if (port === undefined) {
    throw configError(setting, `its port is not a number from 1 to 65535; ${SPELLING}`);
  }
  if (path.join('') !== '') {
    warnOnce(
      `The path of the proxy URL in ${setting} is ignored. If that is the URL of a PAC script, write pac+ in ` +
        'front of it. A login goes before the host, as in http://user:password@host:port.',
    );
  }
  const login = at > 0 ? parseLogin(rest.slice(0, at), setting, percentDecode) : undefined;
  return proxyServer(scheme as ProxyScheme, { host, port }, login);
}

/** The URL for an entry of a PAC result, such as `PROXY a:3128`. Undefined for other text. */
export function urlOfPacEntry(entry: string): string | undefined {
  const [, keyword = '', address] = /^(\w+)\s+(?:\w+:\/\/)?(\S+)$/.exec(entry) ?? [];
  const scheme = KEYWORDS.get(keyword.toLowerCase());
  return scheme && `${scheme}://${address}`;
}

/** Mends `user:password@http://host:port`, and the `host:port:user:password` of proxy vendors' lists. */
function withLoginFirst(text: string): string {
  const [, login, scheme, address] = /^(?!\w+:\/\/)(.+)@(\w+:\/\/)([^@]+)$/.exec(text) ?? [];
  if (login) return `${scheme}${login}@${address}`;
  // A password of digits could be the port of `user:password:host:port`, and hex groups an IPv6 address.
  const listed = /^(\w+:\/\/)?(?![\da-f:]+$)([\w.-]+:\d{1,5}):([^\s:@]+:(?!\d{1,5}\/?$)[^\s@]+)$/i.exec(text);
  return listed ? `${listed[1] ?? ''}${listed[3]}@${listed[2]}` : text;
}

/** Whether text is `host:port@user:password` or the like, of which a part of the password would pass for a host. */
function hasLoginLast(text: string): boolean {
  const endsInPort = /@[^@]+:\d{1,5}\/?$/.test(text);
  if (!endsInPort) return /^[\w-]+\.[\w.-]+:\d{2,5}\/?[@:\s][^:]+:.*@/.test(text);
  return /^(\d+\.\d+\.\d+\.\d+:\d{2,5}|[\w-]+\.[\w.-]+:(80|1080|3128|8080))@[^.:@]+:\d+$/.test(text);
}
