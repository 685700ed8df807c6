import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { codeOf, configError } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { type ProxyServer, proxyServer } from '../host';
import { type Login, makeLogin } from '../login';
import { parseProxyUrl } from '../proxy-setting';
import { decodeFile } from '../text-file';
import { rawVariable, variable } from '../variables';
import { SYSTEM_SETTING, type SystemProxy, proxyOfFields, runTool, unlessAbsent } from './system-proxy';

/** Reads the settings of the desktop that runs. Under another or none, as over SSH, those that name a proxy. */
export async function readDesktop(): Promise<SystemProxy> {
  const desktop =
    rawVariable('XDG_CURRENT_DESKTOP') ||
    (rawVariable('KDE_FULL_SESSION') ? 'KDE' : rawVariable('DESKTOP_SESSION')) ||
    '';
  if (/kde|plasma/i.test(desktop))
    return (await readKde()) ?? (await unlessAbsent(readGnome())) ?? { system: 'KDE', bypass: [] };
  const namesProxy = ({ http, https, socks, pac, discover }: SystemProxy): unknown =>
    http ?? https ?? socks ?? pac ?? discover;
  const gnome = readGnome();
  if (/gnome|unity|cinnamon/i.test(desktop) || (await gnome.then(namesProxy, () => false))) return gnome;
  const kde = await readKde();
  return kde && namesProxy(kde) ? kde : gnome;
}

async function readGnome(): Promise<SystemProxy> {
  const args = ['list-recursively', 'org.gnome.system.proxy'];
  return parseGnome(await runTool('gsettings', args, /^org\.gnome\.system\.proxy mode '/m));
}

/** Reads the output of `gsettings`, which can hold a password. */
export function parseGnome(output: string): SystemProxy {
  const lines = [...output.matchAll(/^org\.gnome\.system\.proxy\.?(\S*) (\S+) (.*)$/gm)];
  const values = new Map(lines.map(([, group, key, value]) => [group ? `${group}.${key}` : key, value]));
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

/** Reads each `kioslaverc`, the machine's and the user's. Undefined if none says anything of a proxy. */
async function readKde(): Promise<SystemProxy | undefined> {
  const machine = (rawVariable('XDG_CONFIG_DIRS') || '/etc/xdg').split(':').filter(Boolean).reverse();
  const user = rawVariable('XDG_CONFIG_HOME') || join(homedir(), '.config');
  const paths = [...machine, user].map((folder) => join(folder, 'kioslaverc'));
  return parseKde(await Promise.all(paths.map(readText)));
}

async function readText(path: string): Promise<string> {
  try {
    return decodeFile(await readFile(path));
  } catch (error) {
    const code = codeOf(error);
    if (code === 'ENOENT' || code === 'ENOTDIR') return '';
    throw configError(
      SYSTEM_SETTING,
      `KDE's ${path} cannot be read (${code}); name the proxy in PROXYWIDE_PROXY instead`,
    );
  }
}

/** Reads the texts of the `kioslaverc` files, given weakest first. */
export function parseKde(files: readonly string[]): SystemProxy | undefined {
  const values = proxySection(files);
  const none: SystemProxy = { system: 'KDE', bypass: [] };
  switch (values.get('ProxyType')) {
    case undefined:
      return undefined;
    case '0':
      return none;
    case '1':
      return manual(values, false);
    case '2':
      return { ...none, pac: values.get('Proxy Config Script') || unusable('it names no proxy script') };
    case '3':
      return { ...none, discover: true };
    case '4':
      return manual(values, true);
    default:
      return unusable('its ProxyType is not one of 0 to 4');
  }
}

function unusable(cause: string): never {
  throw configError(
    SYSTEM_SETTING,
    `KDE's kioslaverc is set to use a proxy, but ${cause}; mend it in System Settings`,
  );
}

/** Reads the fields of KDE's dialog. With `areNames`, "Use system proxy configuration", each holds the name of a variable. */
function manual(values: Map<string, string>, areNames: boolean): SystemProxy {
  const read = (key: string): string =>
    (areNames ? variable(values.get(key) ?? '')?.value : values.get(key)) ?? '';
  const proxy = (key: string, scheme: 'http' | 'socks5h'): ProxyServer | undefined => {
    const text = read(key);
    if (areNames && text)
      return parseProxyUrl(text.includes('://') ? text : `${scheme}://${text}`, SYSTEM_SETTING);
    // A space comes before the port. A field that was left empty is saved with port 0.
    const port = /(?<=^|\s)\d+$/.exec(text)?.[0];
    return proxyOfFields(scheme, text.slice(0, text.length - (port?.length ?? 0)).trimEnd(), port);
  };
  const [http, https, socks] = [
    proxy('httpProxy', 'http'),
    proxy('httpsProxy', 'http'),
    proxy('socksProxy', 'socks5h'),
  ];
  if (areNames && !(http ?? https ?? socks))
    warnOnce(
      'WARN_PROXY_DIRECT',
      'KDE takes its proxy from variables that are not set here, so requests go direct. Export them.',
    );
  const reversed = !areNames && /^(true|on|yes|1)$/i.test(values.get('ReversedException') ?? '');
  return { system: 'KDE', http, https, socks, bypass: [read('NoProxyFor')].filter(Boolean), reversed };
}

/**
 * Merges the `[Proxy Settings]` of KConfig files. After a key, a group or at the top of a file, `[$i]` locks it
 * against the files that follow. `[$e]` after a key expands variables, and `[$d]` deletes it.
 */
function proxySection(files: readonly string[]): Map<string, string> {
  const values = new Map<string, string>();
  const locked = new Set<string>();
  for (const file of files) {
    let group: string | undefined;
    let locksAll = false;
    for (const line of file.split(/[\r\n]+/).map((text) => text.trim())) {
      if (line.startsWith('[')) {
        group = line.replace(/\[\$i\]$/, '');
        locksAll ||= line === '[$i]' || line === '[Proxy Settings][$i]';
      }
      const [, name, flags = '', value = ''] = /^([^#[=]+)(?:\[\$(\w+)\]\s*)?(?:=(.*))?$/s.exec(line) ?? [];
      const key = name?.trimEnd();
      if (group !== '[Proxy Settings]' || key === undefined || locked.has(key)) continue;
      if (flags.includes('d')) values.delete(key);
      else values.set(key, unescaped(flags.includes('e') ? expanded(value) : value));
      if (flags.includes('i')) locked.add(key);
    }
    if (locksAll) break;
  }
  return values;
}

function expanded(value: string): string {
  return value.replace(/\$(?:\$|(\w+)|\{(\w+)\})/g, (text, bare?: string, braced?: string) =>
    text === '$$' ? '$' : (rawVariable(bare ?? braced ?? '') ?? ''),
  );
}

function unescaped(value: string): string {
  return value.replace(/\\([stnr\\])/g, (_, letter: string) => (letter === '\\' ? letter : ' ')).trim();
}
