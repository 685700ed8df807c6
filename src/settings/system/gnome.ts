import { configError } from '../../common/errors';
import { bracketed } from '../host';
import { type Login, makeLogin } from '../login';
import { type ProxyServer, parseProxyUrl, proxyServer } from '../proxy-url';
import { SYSTEM_SETTING, type SystemProxy } from './system-proxy';

/** Reads the output of `gsettings list-recursively org.gnome.system.proxy`, which can hold a password. */
export function parseGnome(output: string): SystemProxy {
  const values = new Map<string, string>();
  for (const [, group, key, value = ''] of output.matchAll(
    /^org\.gnome\.system\.proxy\.?(\S*) (\S+) (.*)$/gm,
  )) {
    values.set(group ? `${group}.${key}` : `${key}`, value);
  }
  const text = (key: string): string => strings(values.get(key))[0] ?? '';

  if (text('mode') === 'auto') {
    if (text('autoconfig-url') !== '') return { pac: text('autoconfig-url'), bypass: [] };
    throw configError(
      SYSTEM_SETTING,
      'GNOME is set to discover a PAC script; opt in with PROXYWIDE_PROXY=wpad',
    );
  }
  if (text('mode') !== 'manual') return { bypass: [] };

  const login =
    values.get('http.use-authentication') === 'true'
      ? makeLogin(text('http.authentication-user'), text('http.authentication-password'), SYSTEM_SETTING)
      : undefined;
  const proxy = (group: string, scheme: string, groupLogin?: Login): ProxyServer | undefined => {
    const host = text(`${group}.host`).replace(/^\w+:\/\/|\/$/g, '');
    const port = Number(values.get(`${group}.port`));
    if (host === '' || !port) return undefined;
    const parsed = parseProxyUrl(`${scheme}://${bracketed(host)}:${port}`, SYSTEM_SETTING);
    return proxyServer(parsed.scheme, parsed, groupLogin);
  };
  const http = proxy('http', 'http', login);
  // GNOME keeps one login, for the HTTP proxy. It goes to no other host.
  const sameHost = text('https.host') === text('http.host');
  return {
    http,
    https: proxy('https', 'http', sameHost ? login : undefined) ?? http,
    socks: proxy('socks', 'socks5h'),
    bypass: strings(values.get('ignore-hosts')),
  };
}

/** The quoted strings in a value as GVariant prints it. */
function strings(value = ''): string[] {
  return [...value.matchAll(/(["'])((?:\\.|(?!\1)[^\\])*)\1/g)].map(([, , body = '']) =>
    body.replace(/\\(?:u([0-9a-f]{4})|(.))/gi, (_, code?: string, character?: string) =>
      code ? String.fromCharCode(parseInt(code, 16)) : (character ?? ''),
    ),
  );
}
