import { configError } from '../common/errors';
import { type ProxyServer, parseProxyUrl } from './proxy-url';
import { clean } from './text';

/** The proxies to pass, in order. Empty means direct. */
export type Route = readonly ProxyServer[];

export type ProxySetting =
  | { readonly kind: 'routes'; readonly routes: readonly Route[] }
  | { readonly kind: 'pac'; readonly url: string }
  | { readonly kind: 'system' };

export function describeRoute(route: Route): string {
  return route.length === 0 ? 'direct' : route.map((proxy) => proxy.label).join(' > ');
}

/** Reads a URL, `a, b, direct`, `a > b`, `pac+URL`, `system` or `wpad`. */
export function parseProxySetting(value: string, setting: string): ProxySetting {
  const text = clean(value);
  if (/^system$/i.test(text)) return { kind: 'system' };
  // The resolver adds the machine's search domains. We never walk up them, as wpad.<tld> is anybody's.
  if (/^wpad$/i.test(text)) return { kind: 'pac', url: 'http://wpad/wpad.dat' };
  if (/^pac\+/i.test(text)) return { kind: 'pac', url: parsePacUrl(text.slice(4), setting) };

  const routes = split(text, ',')
    .filter((entry) => entry !== '')
    .map((entry) => parseRoute(entry, setting));
  if (routes.length === 0) throw configError(setting, 'it names no proxy; write http://host:port, or direct');
  return { kind: 'routes', routes };
}

export function parsePacUrl(url: string, setting: string): string {
  if (/^data:[^,]*,/i.test(url) || (/^(https?|file):/i.test(url) && URL.canParse(url))) return url;
  throw configError(setting, 'a PAC URL must be a valid http:, https:, file: or data: URL');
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
    return parseProxyUrl(hop, setting);
  });
}

/**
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
