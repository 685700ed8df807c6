import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { warnOnce } from '../../common/events';
import { decodeFile } from '../text-file';
import { rawVariable } from '../variables';
import { runTool, unlessAbsent } from './system-proxy';

export type RegistryValue = string | number | Buffer;

/** A key's values by their names in lower case. Those of a subkey are under `subkey\name`. */
export type RegistryKey = Map<string, RegistryValue>;

/** The full path of `reg.exe`, since Windows would otherwise look in the working directory first. */
const reg = (): string => `${rawVariable('SystemRoot') ?? 'C:\\Windows'}\\System32\\reg.exe`;

function query(...args: string[]): Promise<string> {
  return runTool(reg(), ['query', ...args], /\n/);
}

/** Reads one number or binary value. Undefined if it or its key is missing. */
export async function readValue(key: string, name: string): Promise<RegistryValue | undefined> {
  return parseQuery((await unlessAbsent(query(key, '/v', name))) ?? '').get(name.toLowerCase());
}

/** Reads a key and one subkey. Only `reg export` writes Unicode; `reg query` serves where no file can be made. */
export async function readKey(key: string, subkey: string): Promise<RegistryKey> {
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
