// Reads the settings that are secrets as a whole: the login, and the headers for a proxy.
import { configError } from '../common/errors';
import { type Login, makeLogin, parseLogin } from './login';
import type { SocksCustomAuth } from './options';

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
