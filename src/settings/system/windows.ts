import { isUtf8 } from 'node:buffer';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { configError } from '../../common/errors';
import { warnOnce } from '../../common/events';
import type { ProxyServer } from '../host';
import { parseProxyUrl, urlOfSchemeEntry } from '../proxy-setting';
import { decodeFile } from '../text-file';
import { rawVariable } from '../variables';
import { SYSTEM_SETTING, type SystemProxy, runTool, unlessAbsent } from './system-proxy';

const SETTINGS = 'Microsoft\\Windows\\CurrentVersion\\Internet Settings';
const CONNECTIONS = 'connections\\';
/** The values under `Connections` that belong to no dial-up or VPN connection. */
const NOT_DIALLED = /^(defaultconnection|savedlegacy|winhttp)settings$/;
const FLAGS = { manual: 2, pac: 4, discover: 8 };

/** The settings of one connection. What is switched off is empty. */
interface Connection {
  readonly server: string;
  readonly exceptions: string;
  readonly pac: string;
  readonly discover: boolean;
}

/** Reads the user's settings, or the machine's where a policy says that they hold for all. */
export async function readWindows(): Promise<SystemProxy> {
  const policy = await unlessAbsent(
    query(`HKLM\\Software\\Policies\\${SETTINGS}`, '/v', 'ProxySettingsPerUser'),
  );
  const perUser = parseQuery(policy ?? '').get('proxysettingsperuser');
  const hive = perUser === undefined || isOn(perUser) ? 'HKCU' : 'HKLM';
  return parseWindows(await readKey(`${hive}\\Software\\${SETTINGS}`, 'Connections'));
}

/** Reads the `Internet Settings` key. */
export function parseWindows(key: RegistryKey): SystemProxy {
  const connection = defaultConnection(key);
  if (!isSet(connection)) warnOfOtherConnections(key);
  const { server, exceptions, pac, discover } = connection;
  const bypass = exceptions.split(';').filter(Boolean);
  return { system: 'Windows', discover, pac: pac || undefined, ...parseServers(server), bypass };
}

const isSet = ({ server, pac }: Connection): boolean => server !== '' || pac !== '';

function isOn(value: RegistryValue | undefined): boolean {
  return Buffer.isBuffer(value) ? value.some(Boolean) : Boolean(Number(value));
}

function textOf(key: RegistryKey, name: string): string {
  const value = key.get(name);
  return typeof value === 'string' ? value.trim() : '';
}

/** Reads the binary value, as Windows does. If it names no proxy, the plain values that scripts write hold. */
function defaultConnection(key: RegistryKey): Connection {
  const isManual = isOn(key.get('proxyenable'));
  const plain: Connection = {
    server: isManual ? textOf(key, 'proxyserver') : '',
    exceptions: isManual ? textOf(key, 'proxyoverride') : '',
    pac: textOf(key, 'autoconfigurl'),
    discover: isOn(key.get('autodetect')),
  };
  const bytes = key.get(`${CONNECTIONS}defaultconnectionsettings`);
  if (bytes === undefined) return plain;
  const binary = parseConnection(bytes, key);
  if (binary) return isSet(binary) ? binary : { ...plain, discover: binary.discover };
  if (isSet(plain)) return plain;
  throw configError(
    SYSTEM_SETTING,
    "Windows's DefaultConnectionSettings is damaged; save the proxy settings again, or name the proxy in PROXYWIDE_PROXY",
  );
}

/** Little-endian: a version, a counter and the flags, then proxy, exceptions and PAC URL, each after its length. */
function parseConnection(bytes: RegistryValue, key: RegistryKey): Connection | undefined {
  if (!Buffer.isBuffer(bytes) || bytes.length < 12) return undefined;
  const flags = bytes.readUInt32LE(8);
  const texts: string[] = [];
  let at = 12;
  for (const name of ['proxyserver', 'proxyoverride', 'autoconfigurl']) {
    if (at + 4 > bytes.length) break;
    const end = at + 4 + bytes.readUInt32LE(at);
    if (end > bytes.length) break;
    texts.push(decode(bytes.subarray(at + 4, end), textOf(key, name)));
    at = end;
  }
  const [server, exceptions] = flags & FLAGS.manual ? texts : ['', ''];
  const pac = flags & FLAGS.pac ? texts[2] : '';
  if (server === undefined || exceptions === undefined || pac === undefined) return undefined;
  return { server, exceptions, pac, discover: Boolean(flags & FLAGS.discover) };
}

/** Decodes UTF-8. For another code page it returns `plain`, if that is the same text in Unicode. */
function decode(bytes: Buffer, plain: string): string {
  const text = bytes
    .toString(isUtf8(bytes) ? 'utf8' : 'latin1')
    .replaceAll('\0', '')
    .trim();
  const ascii = (value: string): string => value.replace(/[^ -~]+/g, '?');
  return !isUtf8(bytes) && ascii(text) === ascii(plain) ? plain : text;
}

/** Warns of a dial-up or VPN connection's own proxy. Windows uses it while that is up, which we cannot detect. */
function warnOfOtherConnections(key: RegistryKey): void {
  for (const [path, value] of key) {
    const name = path.slice(CONNECTIONS.length);
    const other = path.startsWith(CONNECTIONS) && !NOT_DIALLED.test(name) && parseConnection(value, key);
    if (other && isSet(other))
      warnOnce(
        'WARN_PROXY_SETTING',
        `The proxy of the Windows connection "${name}" is not followed. While it is up, name it in PROXYWIDE_PROXY.`,
      );
  }
}

/** Reads `host:port`, or `http=a:1;https=b:2;socks=c:3`. An entry with no scheme serves those that have none. */
function parseServers(list: string): Pick<SystemProxy, 'http' | 'https' | 'socks'> {
  const addresses = new Map<string, string>();
  for (const entry of list.replace(/\s*=\s*/g, '=').split(/[;\s]+/)) {
    const [, scheme = '', address = entry] = /^(\w+)=(.*)$/.exec(entry) ?? [];
    if (address !== '' && !addresses.has(scheme.toLowerCase())) addresses.set(scheme.toLowerCase(), address);
  }
  const proxyFor = (scheme: string, fallback?: string): ProxyServer | undefined => {
    const address = addresses.get(scheme) ?? fallback;
    return address ? parseProxyUrl(urlOfSchemeEntry(scheme, address), SYSTEM_SETTING) : undefined;
  };
  const general = addresses.get('');
  return { http: proxyFor('http', general), https: proxyFor('https', general), socks: proxyFor('socks') };
}

type RegistryValue = string | number | Buffer;

/** A key's values by their names in lower case. Those of a subkey are under `subkey\name`. */
type RegistryKey = Map<string, RegistryValue>;

/** The full path of `reg.exe`, since Windows would otherwise look in the working directory first. */
const reg = (): string => `${rawVariable('SystemRoot') ?? 'C:\\Windows'}\\System32\\reg.exe`;

function query(...args: string[]): Promise<string> {
  return runTool(reg(), ['query', ...args], /\n/);
}

/** Reads a key and one subkey. Only `reg export` writes Unicode; `reg query` serves where no file can be made. */
async function readKey(key: string, subkey: string): Promise<RegistryKey> {
  const exported = await exportKey(key).catch(() => undefined);
  if (exported?.includes('[')) return parseExport(exported);
  const [own, below = ''] = await Promise.all([query(key), unlessAbsent(query(`${key}\\${subkey}`))]);
  if (own.includes('\uFFFD'))
    warnOnce(
      'WARN_PROXY_SETTING',
      `Names outside ASCII in the Windows proxy settings are misread, since reg export failed. Let it write to ${tmpdir()}.`,
    );
  const values = parseQuery(own);
  for (const [name, value] of parseQuery(below)) values.set(`${subkey.toLowerCase()}\\${name}`, value);
  return values;
}

async function exportKey(key: string): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'proxywide-'));
  try {
    const file = join(folder, 'settings.reg');
    await runTool(reg(), ['export', key, file, '/y'], /^/);
    return decodeFile(await readFile(file));
  } finally {
    await rm(folder, { recursive: true, force: true }).catch(() => {});
  }
}

/** Reads a `.reg` file whose first key holds the others. */
export function parseExport(text: string): RegistryKey {
  const values: RegistryKey = new Map();
  const entry =
    /^\[(.*)\]\r?$|^"((?:[^"\\\n]|\\.)*)"=(?:"((?:[^"\\]|\\.)*)"|([\w()]+):((?:[\w,]|\\\r?\n *)*))/gm;
  const unescaped = (quoted: string): string =>
    quoted.replace(/\\(.)/g, (_, letter: string) => ('rn'.includes(letter) ? ' ' : letter));
  let root: string | undefined;
  let prefix = '';
  for (const [, key, name = '', string, type, data = ''] of text.matchAll(entry)) {
    if (key !== undefined) {
      root ??= key;
      prefix = `${key}\\`.slice(root.length + 1);
    } else {
      const value = type ? typed(type, data) : unescaped(string ?? '');
      values.set((prefix + unescaped(name)).toLowerCase(), value);
    }
  }
  return values;
}

function typed(type: string, data: string): RegistryValue {
  if (type === 'dword') return parseInt(data, 16);
  const bytes = Buffer.from(data.replace(/\W/g, ''), 'hex');
  // Types 1, 2 and 7 are text: plain, with variables in it, and of several lines.
  if (!/^hex\([127]\)$/.test(type)) return bytes;
  const text = bytes.toString('utf16le').replaceAll('\0', ' ').trim();
  return type === 'hex(2)' ? expanded(text) : text;
}

function expanded(text: string): string {
  return text.replace(/%(\w+)%/g, (written, name: string) => rawVariable(name) ?? written);
}

/** Reads the output of `reg query` on one key. */
export function parseQuery(output: string): RegistryKey {
  const values: RegistryKey = new Map();
  for (const [, name = '', type, data = ''] of output.matchAll(
    /^[ \t]+(\S.*?)[ \t]+REG_(\w+)[ \t]*(.*)$/gm,
  )) {
    const text = type === 'EXPAND_SZ' ? expanded(data.trim()) : data.trim();
    const value = type === 'DWORD' ? Number(text) : type === 'BINARY' ? Buffer.from(text, 'hex') : text;
    values.set(name.toLowerCase(), value);
  }
  return values;
}
