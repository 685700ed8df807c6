// Reads the settings that are secrets as a whole: the login, its file, and the headers for a proxy.
import { resolve } from 'node:path';
import { BoundedMap } from '../common/bounded-map';
import { codeOf, configError } from '../common/errors';
import { type Login, makeLogin, parseLogin } from './login';
import type { AuthFunction, SocksCustomAuth } from './options';
import { expandHome } from './text';
import { decodeFile, readSmallFile } from './text-file';

/** Credentials after validation. `header` is a getter function so that `inspect` cannot show the token. */
export interface Secret {
  login?: Login;
  header?: () => string;
  socks?: SocksCustomAuth;
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

export function parseCredentials(value: unknown, setting: string): Secret {
  if (typeof value === 'string') {
    if (/^Bearer [!-~]+$/i.test(value) || /^[\w-]+ [\w.~+/-]+=*$/.test(value)) return { header: () => value };
    if (value.includes(':')) return { login: parseLogin(value, setting) };
  } else if (typeof value === 'object' && value !== null) {
    if ('custom_auth_method' in value) return { socks: value as SocksCustomAuth };
    const { username, password } = value as Record<string, unknown>;
    if (typeof username === 'string' && typeof password === 'string') {
      return { login: makeLogin(username, password, setting) };
    }
  }
  throw configError(setting, 'it must be user:password, or a scheme and token such as "Bearer abc"', 'auth');
}

const readers = new BoundedMap<string, AuthFunction>(50);

/** The path that each of those functions reads. */
export const authFiles = new WeakMap<AuthFunction, string>();

/**
 * An `auth` function that answers from the `authFile`, which it reads again when the proxy has refused the login. It is
 * the same function for as long as the setting stands.
 */
export function readerOf(name: string, value: string): AuthFunction {
  const known = readers.get(`${name} ${value}`);
  if (known) return known;
  const path = resolve(expandHome(value));
  let login: string | undefined;
  const reader: AuthFunction = ({ rejected }) => {
    if (rejected) login = undefined;
    return (login ??= readLogin(path, name));
  };
  authFiles.set(reader, path);
  return readers.set(`${name} ${value}`, reader);
}

function readLogin(path: string, name: string): string {
  const invalid = (problem: string): Error => configError(name, `${path} ${problem}`, 'authFile');
  let text: string;
  try {
    text = decodeFile(readSmallFile(path));
  } catch (error) {
    if (codeOf(error) === 'EFBIG') throw invalid('is larger than 64 KiB; it must hold the login alone');
    throw invalid(`cannot be read (${codeOf(error)}); name a file that holds user:password`);
  }
  // A password that was decoded wrongly would count against the account.
  if (/[\0\uFFFD]/.test(text)) throw invalid('is not UTF-8 text; save it as UTF-8');
  parseCredentials(text.trim(), `${name} (${path})`);
  return text.trim();
}

function headerError(setting: string, cause: string): Error {
  return configError(setting, cause, 'proxyHeaders');
}

/** Renders headers as lines for a request head. Those that frame the request are ours to write. */
export function renderHeaders(headers: unknown, setting: string): string {
  if (typeof headers !== 'object' || headers === null || Array.isArray(headers)) {
    throw headerError(setting, 'it must be an object of header names and values');
  }
  let lines = '';
  for (const [name, values] of Object.entries(plainHeaders(headers))) {
    if (!HEADER_NAME.test(name)) throw headerError(setting, 'a header name is invalid; use a token');
    if (/^(host|content-length|transfer-encoding)$/i.test(name)) {
      throw headerError(setting, `${name} is set by the request; remove it`);
    }
    for (const value of [values].flat()) {
      if (!['string', 'number'].includes(typeof value) || /[^\t\x20-\x7e\x80-\xff]/.test(String(value))) {
        throw headerError(setting, `the value of ${name} must be Latin-1 text with no line break`);
      }
      lines += `${name}: ${value}\r\n`;
    }
  }
  return lines;
}

/** Headers as a plain object, also if they are given as a `Headers` or a `Map`. */
export function plainHeaders(headers: object): object {
  return Symbol.iterator in headers ? Object.fromEntries(headers as Map<string, unknown>) : headers;
}

/** Renders text with one `Name: value` a line. An error gives the line's number, since its text may be a secret. */
export function parseHeaderLines(text: string, setting: string): string {
  const render = (line: string, index: number): string => {
    if (line.trim() === '') return '';
    const colon = line.indexOf(':');
    const name = line.slice(0, colon).trimStart();
    if (colon === -1 || !HEADER_NAME.test(name))
      throw headerError(setting, `line ${index + 1} is no header; write one "Name: value" a line`);
    return renderHeaders({ [name]: line.slice(colon + 1).trim() }, setting);
  };
  return text.split('\n').map(render).join('');
}
