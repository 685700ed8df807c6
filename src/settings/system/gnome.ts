import { type Login, makeLogin } from '../login';
import { type ProxyServer, proxyServer } from '../proxy-server';
import { SYSTEM_SETTING, type SystemProxy, proxyOfFields, runTool } from './system-proxy';

export async function readGnome(): Promise<SystemProxy> {
  const args = ['list-recursively', 'org.gnome.system.proxy'];
  return parseGnome(await runTool('gsettings', args, /^org\.gnome\.system\.proxy mode '/m));
}

/** Reads the output of `gsettings`, which can hold a password. */
export function parseGnome(output: string): SystemProxy {
  const values = new Map<string, string>();
  const lines = output.matchAll(/^org\.gnome\.system\.proxy\.?(\S*) (\S+) (.*)$/gm);
  for (const [, group, key, value = ''] of lines) {
    values.set(group ? `${group}.${key}` : `${key}`, value);
  }
  const text = (key: string): string => strings(values.get(key))[0] ?? '';

  const none: SystemProxy = { system: 'GNOME', bypass: [] };
  const pac = text('autoconfig-url').trim();
  if (text('mode') === 'auto') return pac === '' ? { ...none, discover: true } : { ...none, pac };
  if (text('mode') !== 'manual') return none;

  const login =
    values.get('http.use-authentication') === 'true'
      ? makeLogin(text('http.authentication-user'), text('http.authentication-password'), SYSTEM_SETTING)
      : undefined;
  const proxy = (group: string, scheme: 'http' | 'socks5h', groupLogin?: Login): ProxyServer | undefined => {
    const parsed = proxyOfFields(scheme, text(`${group}.host`), values.get(`${group}.port`));
    return parsed && proxyServer(parsed.scheme, parsed, groupLogin ?? parsed.login);
  };
  const http = proxy('http', 'http', login);
  // GNOME keeps one login, for the HTTP proxy. It goes to no other host.
  const sameHost = text('https.host') === text('http.host');
  return {
    system: 'GNOME',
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
