import { statSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { attempt, configError } from '../common/errors';
import { warnOnce } from '../common/events';
import {
  type ProxyScheme,
  type ProxyServer,
  type Route,
  WITHHELD,
  canonicalHost,
  parsePort,
  proxyServer,
  splitHostPort,
} from './host';
import { parseLogin, percentDecode } from './login';
import { clean, expandHome, hasControlCharacter } from './text';

/** The start of an entry of Windows's `http=a:1;https=b:2`. */
const SCHEME_KEY = /(?:^|[;,\s]+)(https?|ftp|socks|gopher)\s*=\s*/i;
/** Signs that a `;` separates entries, and is no part of a login. */
const SEMICOLON_LIST = /^[^@]*$|@[\w.:[\]-]+:\d+\/?\s*;|^(direct\s*;|(proxy|https?|socks[45]?)\s)/i;
/** The `host:port:user:password` of proxy vendors' lists. Hex groups alone are an IPv6 address. */
const VENDOR_FORM = /^(\w+:\/\/)?(?![\da-f:]+$)([\w.-]+:\d{1,5}):([^\s:@]+:[^@]+)$/i;
/** Signs that the end of that form is more than a login: a space, a further entry, or the port of `user:1234:host:port`. */
const MORE_THAN_LOGIN = /\s|[,;>](direct$|\w+:\/\/|[\w.-]+:\d{1,5}(:|$))|^[^:]+:\d{1,5}\/?$/i;
/** The start of text that is a keyword, and so no part of a URL. */
const KEYWORD_ENTRY = /^\s*(direct|deny)\s*(,|$)/i;
/** The start of text that names a proxy or a script. */
const PROXY_ENTRY = /^\s*(system|wpad|pac\+|\w+:\/\/|\S+:\d+\s*([,>]|$))/i;
/** The login in a PAC URL: all up to the `@` before the host, where the start cannot be a host and port. */
const PAC_LOGIN = /(?<=^https?:\/\/)(?![\w.-]+(?::\d+)?(?:[/?#]|$)|\[).+?(?=@[\w.:[\]-]+(?:[/?]|$))/i;

/** `fallback` is a further setting, which serves while the script cannot be fetched. */
type Script =
  | { readonly kind: 'pac'; readonly url: string; readonly fallback?: string }
  | { readonly kind: 'system'; readonly fallback?: string };

type ProxySetting =
  | { readonly kind: 'routes'; readonly routes: readonly Route[] }
  | { readonly kind: 'schemes'; readonly routes: ReadonlyMap<string, Route> }
  | { readonly kind: 'deny' }
  | Script;

/**
 * Reads a URL, `a, b, direct`, `a > b`, `deny`, `pac+URL`, `system` or `wpad`. It also takes what people paste from
 * a browser's settings or a PAC script, where that has one meaning.
 */
export function parseProxySetting(value: string, setting: string): ProxySetting {
  const text = clean(value);
  if (/^deny$/i.test(text)) return { kind: 'deny' };
  const [, scheme = '', address, login] = VENDOR_FORM.exec(text) ?? [];
  if (login && !MORE_THAN_LOGIN.test(login))
    return { kind: 'routes', routes: [[parseProxyUrl(`${scheme}${login}@${address}`, setting)]] };
  const comma = endOfScript(text);
  const script = comma === -1 ? undefined : parseScript(text.slice(0, comma).trimEnd(), setting);
  if (script) {
    // In another folder the file of a relative path is missing, which must not lead to the later entries.
    if (script.kind === 'pac' && /^(pac\+)?\.\.?[\\/]/i.test(text) && !isFile(new URL(script.url)))
      throw configError(setting, 'it names no PAC file in this folder; write pac+ and a full path');
    const fallback = text.slice(comma + 1).trim();
    // Only to throw now, and not on the day that it is needed.
    parseProxySetting(fallback, setting);
    return { ...script, fallback };
  }
  if (SCHEME_KEY.exec(text)?.index === 0) return { kind: 'schemes', routes: parseSchemes(text, setting) };
  return parseScript(text, setting) ?? { kind: 'routes', routes: parseList(text, setting) };
}

/** The comma that would end a first entry that is a script, or -1. A script's location may have commas of its own. */
function endOfScript(text: string): number {
  if (!text.includes(',') || /^(pac\W+)?data:/i.test(text)) return -1;
  for (let at = text.indexOf(','); at !== -1 && at < text.length - 1; at = text.indexOf(',', at + 1)) {
    const [first, rest] = [text.slice(0, at), text.slice(at + 1)];
    const isSpaced = rest !== rest.trimStart();
    if (KEYWORD_ENTRY.test(rest) || /^(system|wpad)\s*$/i.test(first)) return at;
    // A URL has no spaces, and its query may well name a proxy.
    if (isSpaced && /^(pac\+)?https?:\S*$/i.test(first)) return at;
    if (PROXY_ENTRY.test(rest) && (isSpaced || !first.includes('?'))) return at;
  }
  return -1;
}

/** Reads a value that names a PAC script or the system's settings. Undefined for any other. */
function parseScript(text: string, setting: string): Script | undefined {
  if (/^system$/i.test(text)) return { kind: 'system' };
  // The resolver adds the machine's search domains. We never walk up them, as wpad.<tld> is anybody's.
  if (/^wpad$/i.test(text)) return { kind: 'pac', url: 'http://wpad/wpad.dat' };
  const pac = /^pac(?:\+|[:=\s]+(?=(?:https?|file):\/))(.*)$/is.exec(text)?.[1];
  if (pac !== undefined) return { kind: 'pac', url: parsePacUrl(clean(pac), setting) };
  if (isPacLocation(text)) return { kind: 'pac', url: parsePacUrl(text, setting) };
  return undefined;
}

/** The URL of a PAC script, given its URL or its path. */
export function parsePacUrl(text: string, setting: string): string {
  if (/^data:[^,]*,/i.test(text)) return text;
  // The URL parser would end the host at the `\` of `DOMAIN\user`, and send the password there as a path.
  const url = text.replace(PAC_LOGIN, (login) => login.replace(/[\\/?#@]/g, encodeURIComponent));
  if (!/^(https?|file):/i.test(url) || !URL.canParse(url)) return pacUrlOfPath(url, setting);
  const { protocol, pathname, hash } = new URL(url);
  if (protocol !== 'file:' && (/:.*@/.test(pathname) || hash.includes('@')))
    throw configError(
      setting,
      'it is not clear where the login in its URL ends; write / as %2F and # as %23 there',
    );
  return url;
}

function parseList(text: string, setting: string): Route[] {
  if (/^(export |set |\$env:)?(\w*_proxy|proxy|--?proxy[\w-]*|-D[\w.]+)\s*=/i.test(text))
    throw configError(
      setting,
      'it starts with the name of a setting; give only the value, as in http://host:port',
    );
  const list = /^(?:return\s*)?(["'])(.*)\1\s*;?$/.exec(text)?.[2] ?? text;
  const routes = split(list, ',')
    .flatMap((part) => (SEMICOLON_LIST.test(part) ? split(part, ';') : [part]))
    .filter((entry) => entry !== '')
    .map((entry) => parseRoute(entry, setting));
  if (routes.length === 0) throw configError(setting, 'it names no proxy; write http://host:port, or direct');
  return routes;
}

/** The URL for an entry of `http=a;socks=b`. As on Windows, `https=` is an HTTP proxy and `socks=` version 4. */
export function urlOfSchemeEntry(scheme: string, address: string): string {
  return scheme === 'socks' && !address.includes('://') ? `socks4://${address}` : address;
}

/** Reads `http=a:1;https=b:2`. The last entry for a scheme holds. */
function parseSchemes(text: string, setting: string): Map<string, Route> {
  const routes = new Map<string, Route>();
  const [, ...parts] = text.replace(/[;\s]+$/, '').split(SCHEME_KEY);
  for (let at = 0; at < parts.length; at += 2) {
    const [scheme, address] = [parts[at]?.toLowerCase() ?? '', parts[at + 1] ?? ''];
    if (address !== '') routes.set(scheme, parseRoute(urlOfSchemeEntry(scheme, address), setting));
  }
  return routes;
}

function parseRoute(entry: string, setting: string): Route {
  if (/^direct(:\/\/)?$/i.test(entry)) return [];
  return split(entry, '>').map((hop) => {
    if (/^(direct|deny|system|wpad|pac\+.*)$/is.test(hop)) {
      throw configError(
        setting,
        'system, wpad and pac+ must come first, deny cannot follow a proxy, and direct cannot be part of a chain',
      );
    }
    return parseProxyUrl(urlOfPacEntry(hop) ?? hop, setting);
  });
}

/**
 * Splits text at each separator that is not in a password.
 * A separator belongs to a password if an `@` follows with no space or scheme between, unless what precedes
 * it is a whole `user:password@host:port`.
 */
function split(text: string, separator: string): string[] {
  const pieces: string[] = [];
  let start = 0;
  for (let at = text.indexOf(separator); at !== -1; at = text.indexOf(separator, at + 1)) {
    const piece = text.slice(start, at);
    const ahead = /^[^\s@]*@/.exec(text.slice(at + 1))?.[0];
    const isOpenLogin = /^[^@]*:\S*$/.test(piece) && !/@[\w.:[\]-]+:\d+\/?$/.test(piece);
    if (isOpenLogin && ahead !== undefined && !ahead.includes('://')) continue;
    pieces.push(clean(piece));
    start = at + 1;
  }
  return [...pieces, clean(text.slice(start))];
}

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

/**
 * Reads one proxy URL as people type it. `new URL()` would cut a password at `#` or `/`, so the login
 * is split off first, at the last `@`. No error quotes the value: any part of it may be a password.
 */
export function parseProxyUrl(value: string, setting: string): ProxyServer {
  const invalid = (cause: string): Error => configError(setting, cause);
  const text = clean(value);
  if (text === WITHHELD)
    throw invalid('the parent process could not hand it on; set PROXYWIDE_PROXY for this one');
  if (hasControlCharacter(text)) throw invalid('it holds a line break or tab; put it on one line');

  if (/^\d{1,5}$/.test(text)) throw invalid(`it is a port with no host; ${SPELLING}`);

  const prefix = /^([a-z][a-z0-9+.-]*):\/\//i.exec(text);
  const written = prefix?.[1]?.toLowerCase() ?? 'http';
  const scheme = written === 'socks' ? 'socks5h' : written;
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) {
    throw invalid(
      'its scheme is unknown; use http, https, socks, socks4, socks4a, socks5 or socks5h, or pac+http for a PAC script',
    );
  }

  const rest = text.slice(prefix?.[0].length ?? 0);
  if (VENDOR_FORM.test(rest))
    throw invalid(`host:port:user:password must be the whole value, with a clear end; ${SPELLING}`);
  if (hasLoginLast(rest, prefix !== null)) throw invalid(`its login seems to follow the host; ${SPELLING}`);
  const at = rest.lastIndexOf('@');
  const [hostPort = '', ...path] = rest.slice(at + 1).split('/');
  if (/\.(pac|dat)(\?|$)/i.test(path.at(-1) ?? '')) {
    throw invalid('it names a PAC file, which must stand alone; write pac+http://host/proxy.pac');
  }
  if (path.length > 0 && (/:$/.test(hostPort) || /^(https?|socks\w*)$/i.test(hostPort))) {
    throw invalid(`its scheme is mistyped, doubled or after the login; ${SPELLING}`);
  }

  const parts = splitHostPort(hostPort);
  const host =
    parts.host.includes(':') && !parts.host.startsWith('[') ? undefined : canonicalHost(parts.host);
  if (!host || /[^\w.:%-]/.test(host)) {
    throw invalid(
      `its host is missing or invalid; ${SPELLING}, with [::1] for IPv6 and commas between proxies`,
    );
  }
  const port = parts.port ? parsePort(parts.port) : DEFAULT_PORTS[scheme as ProxyScheme];
  if (!port) throw invalid(`its port is not a number from 1 to 65535; ${SPELLING}`);
  if (path.join('') !== '') {
    warnOnce(
      'WARN_PROXY_SETTING',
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

/** Whether text is `host:port@user:password` or the like, of which a part of the password would pass for a host. */
function hasLoginLast(text: string, hasScheme: boolean): boolean {
  // In a whole URL, a first word without a dot is a user, whose password may start with digits.
  const listedHost = /^([\w.-]+|\[[^\]]+\]):\d{1,5}:(?=.*@)[^:]+:/s.exec(text)?.[1];
  if (listedHost !== undefined && (!hasScheme || /[.:]/.test(listedHost))) return true;
  const endsInPort = /@[^@]+:\d{1,5}\/?$/.test(text);
  if (!endsInPort) return /^[\w-]+\.[\w.-]+:\d{2,5}\/?[@:\s][^:]+:.*@/.test(text);
  return /^(\d+\.\d+\.\d+\.\d+:\d{2,5}|[\w-]+\.[\w.-]+:(80|1080|3128|8080))@[^.:@]+:\d+$/.test(text);
}

const WINDOWS_PATH = /^([a-z]:[\\/]|\\\\)/i;
const EVIDENT_PATH = /^(~|\.\.?)?[\\/]/;
const PAC_FILE = /^[^\n?]*\.(pac|dat)$/i;
/** What the paths of PAC servers look like. The last is Microsoft's ISA and TMG. */
const PAC_PATH = /pac(file)?(?![a-z])|wpad|\.dat\b|auto-?(proxy|config)|routing\.script/i;
/** An http URL, and its path and query. An `@` before the query would make the path part of a password. */
const WEB_URL = /^https?:\/\/(?:[^\s/]*@)?[\w.:[\]-]+(\/[^\s@,;>?]*(?:\?\S*)?)$/i;

/** Whether a value with no `pac+` can only be where a PAC script is. */
function isPacLocation(text: string): boolean {
  if (/^file:[\\/][^@]*$|^data:[^,@]*(;base64,|,[^]*FindProxyForURL)/i.test(text)) return true;
  const path = WEB_URL.exec(text)?.[1];
  if (path !== undefined) return PAC_PATH.test(path);
  if (WINDOWS_PATH.test(text)) return true;
  if (EVIDENT_PATH.test(text))
    return !text.startsWith('//') && (PAC_FILE.test(text) || isFile(expandHome(text)));
  return !text.includes(':') && (PAC_FILE.test(text) || (/\.js$/i.test(text) && isFile(text)));
}

/** The `file:` URL of a PAC script's path. A relative one has to exist, since it could be a URL with no scheme. */
function pacUrlOfPath(path: string, setting: string): string {
  const isWindowsPath = WINDOWS_PATH.test(path);
  if (isWindowsPath && process.platform !== 'win32')
    throw configError(
      setting,
      'it is a Windows path; write pac+ and the path that the PAC file has on this system',
    );
  if (isWindowsPath || EVIDENT_PATH.test(path) || isFile(path)) return pathToFileURL(expandHome(path)).href;
  throw configError(
    setting,
    'it names no PAC file in this folder, and is no valid http:, https:, file: or data: URL; ' +
      'write pac+http://host/proxy.pac, or pac+ and a full path',
  );
}

function isFile(path: string | URL): boolean {
  return attempt(() => statSync(path).isFile()) ?? false;
}
