import { configError } from '../common/errors';
import { lazy } from '../common/lazy';
import { type ProxyServer, parseProxyUrl, urlOfPacEntry } from './proxy-url';
import { clean } from './text';

const loadPacLocation = lazy(() => require('./pac-location') as typeof import('./pac-location'));

/** Ends as `host:port` does, or is one word, and so is no place of a PAC script. Most values are such. */
const NO_LOCATION = /^(?!data:|file:)[^?]*:\d+\/?$|^\w+$/i;
/** The start of an entry of Windows's `http=a:1;https=b:2`. */
const SCHEME_KEY = /(?:^|[;,\s]+)(https?|ftp|socks|gopher)\s*=\s*/i;
/** Signs that a `;` separates entries, and is no part of a login. */
const SEMICOLON_LIST = /^[^@]*$|@[\w.:[\]-]+:\d+\/?\s*;|^(direct\s*;|(proxy|https?|socks[45]?)\s)/i;
/** An entry that ends in its password, as `host:port:user:password` does. */
const LOGIN_LAST = /(?:^|[\s,;>])(?:\w+:\/\/)?(?![\da-f:]+$)[\w.-]+:\d{1,5}:[^\s:@]+:[^\s@]*$/i;
/** The start of text that can only be a further entry. */
const NEXT_ENTRY = /^(?:\s|$|direct\b|\w+:\/\/|[\w.-]+:\d{1,5}(?:$|[\s:,;>/]))/i;

/** The proxies to pass, in order. Empty means direct. */
export type Route = readonly ProxyServer[];

export type ProxySetting =
  | { readonly kind: 'routes'; readonly routes: readonly Route[] }
  | { readonly kind: 'schemes'; readonly routes: ReadonlyMap<string, Route> }
  | { readonly kind: 'pac'; readonly url: string }
  | { readonly kind: 'system' };

export function describeRoute(route: Route): string {
  return route.length === 0 ? 'direct' : route.map((proxy) => proxy.label).join(' > ');
}

/**
 * Reads a URL, `a, b, direct`, `a > b`, `pac+URL`, `system` or `wpad`. It also takes what people paste from
 * a browser's settings or a PAC script, where that has one meaning.
 */
export function parseProxySetting(value: string, setting: string): ProxySetting {
  const text = clean(value);
  if (/^system$/i.test(text)) return { kind: 'system' };
  // The resolver adds the machine's search domains. We never walk up them, as wpad.<tld> is anybody's.
  if (/^wpad$/i.test(text)) return { kind: 'pac', url: 'http://wpad/wpad.dat' };
  const pac = /^pac(?:\+|[:=\s]+(?=(?:https?|file):\/))(.*)$/is.exec(text)?.[1];
  if (pac !== undefined) return { kind: 'pac', url: parsePacUrl(clean(pac), setting) };
  if (!NO_LOCATION.test(text) && loadPacLocation().isPacLocation(text))
    return { kind: 'pac', url: parsePacUrl(text, setting) };
  if (SCHEME_KEY.exec(text)?.index === 0) return { kind: 'schemes', routes: parseSchemes(text, setting) };
  return { kind: 'routes', routes: parseList(text, setting) };
}

/** Takes a URL, or the path of a file. */
export function parsePacUrl(url: string, setting: string): string {
  if (/^data:[^,]*,/i.test(url) || (/^(https?|file):/i.test(url) && URL.canParse(url))) return url;
  return loadPacLocation().pacUrlOfPath(url, setting);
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

/** As on Windows, `https=` names an HTTP proxy for https URLs, and `socks=` is version 4. */
function parseSchemes(text: string, setting: string): Map<string, Route> {
  const routes = new Map<string, Route>();
  const [, ...parts] = text.replace(/[;\s]+$/, '').split(SCHEME_KEY);
  for (let at = 0; at < parts.length; at += 2) {
    const [scheme, address] = [parts[at]?.toLowerCase() ?? '', parts[at + 1] ?? ''];
    const isBareSocks = scheme === 'socks' && !address.includes('://');
    if (address !== '')
      routes.set(scheme, parseRoute(isBareSocks ? `socks4://${address}` : address, setting));
  }
  return routes;
}

function parseRoute(entry: string, setting: string): Route {
  if (/^direct(:\/\/)?$/i.test(entry)) return [];
  return split(entry, '>').map((hop) => {
    if (/^(direct|system|wpad|pac\+.*)$/is.test(hop)) {
      throw configError(
        setting,
        'system, wpad and pac+ must stand alone, and direct cannot be part of a chain',
      );
    }
    return parseProxyUrl(urlOfPacEntry(hop) ?? hop, setting);
  });
}

/**
 * A separator belongs to a password if an `@` follows with no space or scheme between, unless what precedes
 * it is a whole `user:password@host:port`. After `host:port:user:password` it does unless a proxy plainly follows.
 */
function split(text: string, separator: string): string[] {
  const pieces: string[] = [];
  let start = 0;
  for (let at = text.indexOf(separator); at !== -1; at = text.indexOf(separator, at + 1)) {
    const piece = text.slice(start, at);
    const ahead = /^[^\s@]*@/.exec(text.slice(at + 1))?.[0];
    const isOpenLogin = /^[^@]*:\S*$/.test(piece) && !/@[\w.:[\]-]+:\d+\/?$/.test(piece);
    if (isOpenLogin && ahead !== undefined && !ahead.includes('://')) continue;
    if (LOGIN_LAST.test(piece) && !NEXT_ENTRY.test(text.slice(at + 1))) continue;
    pieces.push(clean(piece));
    start = at + 1;
  }
  return [...pieces, clean(text.slice(start))];
}
