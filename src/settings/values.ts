import { configError } from '../common/errors';
import { type Login, makeLogin, parseLogin } from './login';
import type { SocketPolicy, SocksCustomAuth } from './options';

/** Credentials after validation. `header` is a getter function so that `inspect` cannot show the token. */
export interface Secret {
  login?: Login;
  header?: () => string;
  socks?: SocksCustomAuth;
}

const MAX_TIMER_MS = 2 ** 31 - 1;
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

/** A copy of an object's own fields with no prototype, so that a polluted `Object.prototype` adds no option to it. */
export function ownFields<Fields extends object>(fields: Fields): Fields {
  return Object.assign(Object.create(null) as Fields, fields);
}

export function parseTimeout(value: unknown, setting: string): number {
  const ms = typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
  if (typeof ms === 'number' && ms > 0) return Math.min(ms, MAX_TIMER_MS);
  throw configError(setting, 'it must be a positive number of milliseconds, such as 30000');
}

export function parseSocketPolicy(value: unknown, setting: string): SocketPolicy {
  const policy = typeof value === 'string' ? value.toLowerCase() : value;
  if (policy === 'direct' || policy === 'route' || policy === 'deny') return policy;
  throw configError(setting, 'it must be direct, route or deny');
}

export function parseSwitch(value: unknown, setting: string): boolean {
  if (/^(1|true|on|yes)$/i.test(String(value))) return true;
  if (/^(0|false|off|no)$/i.test(String(value))) return false;
  throw configError(setting, 'it must be true or false');
}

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
  throw configError(setting, 'it must be user:password, or a scheme and token such as "Bearer abc"');
}

/** Renders headers as lines for a request head. Those that frame the request are ours to write. */
export function renderHeaders(headers: unknown, setting: string): string {
  if (typeof headers !== 'object' || headers === null || Array.isArray(headers)) {
    throw configError(setting, 'it must be an object of header names and values');
  }
  let lines = '';
  for (const [name, values] of Object.entries(headers)) {
    if (!HEADER_NAME.test(name)) throw configError(setting, 'a header name is invalid; use a token');
    if (/^(host|content-length|transfer-encoding)$/i.test(name)) {
      throw configError(setting, `${name} is set by the request; remove it`);
    }
    for (const value of [values].flat()) {
      if (!['string', 'number'].includes(typeof value) || /[^\t\x20-\x7e\x80-\xff]/.test(String(value))) {
        throw configError(setting, `the value of ${name} must be Latin-1 text with no line break`);
      }
      lines += `${name}: ${value}\r\n`;
    }
  }
  return lines;
}

/** Renders text with one `Name: value` a line. An error gives the line's number, since its text may be a secret. */
export function parseHeaderLines(text: string, setting: string): string {
  const render = (line: string, index: number): string => {
    if (line.trim() === '') return '';
    const colon = line.indexOf(':');
    const name = line.slice(0, colon).trimStart();
    if (colon === -1 || !HEADER_NAME.test(name))
      throw configError(setting, `line ${index + 1} is no header; write one "Name: value" a line`);
    return renderHeaders({ [name]: line.slice(colon + 1).trim() }, setting);
  };
  return text.split('\n').map(render).join('');
}
