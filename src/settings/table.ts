// The table of settings. Validation, the known variables, what children inherit and what `run` withholds all come
// from it. A new setting needs a field in `Options`, a row here, and `settings.get()` where it is used.
import { resolve } from 'node:path';
import { ProxyError, configError } from '../common/errors';
import { lazy } from '../common/lazy';
import type { Options } from './options';
import { clean } from './text';

const loadSecrets = lazy(() => require('./secrets') as typeof import('./secrets'));
const loadTrust = lazy(() => require('./trust/certificates') as typeof import('./trust/certificates'));

export const loadProxySetting = lazy(() => require('./proxy-setting') as typeof import('./proxy-setting'));

export interface Setting {
  /** The variable that serves when the option is not given. */
  readonly variable?: `PROXYWIDE_${string}`;
  /**
   * Reads a value for `settings.get()`, or throws `ERR_PROXY_CONFIG` with the option's or variable's `name`. The
   * functions named `check…` return nothing, since `Config` has a method of its own for those settings.
   */
  readonly parse: (value: unknown, name: string) => unknown;
  /** What a process that is not trusted with passwords must not get: the whole value, or the logins in its URLs. */
  readonly secret?: 'whole' | 'logins';
  /** Whether children and workers get it. A function gives the value for them, or undefined for none. */
  readonly inherited: boolean | ((value: unknown) => unknown);
}

export const SETTINGS = {
  proxy: { variable: 'PROXYWIDE_PROXY', parse: checkProxyOrFunction, secret: 'logins', inherited: true },
  httpProxy: { parse: checkProxy, secret: 'logins', inherited: true },
  httpsProxy: { parse: checkProxy, secret: 'logins', inherited: true },
  noProxy: { parse: checkList, inherited: true },
  auth: { variable: 'PROXYWIDE_AUTH', parse: checkAuth, secret: 'whole', inherited: portableAuth },
  authFile: { variable: 'PROXYWIDE_AUTH_FILE', parse: parsePath, secret: 'whole', inherited: portablePath },
  lockoutGuard: { variable: 'PROXYWIDE_LOCKOUT_GUARD', parse: parseSwitch, inherited: true },
  ca: { variable: 'PROXYWIDE_CA', parse: parseCertificates, inherited: portableCa },
  timeout: { variable: 'PROXYWIDE_TIMEOUT', parse: parseTimeout, inherited: true },
  sockets: { variable: 'PROXYWIDE_SOCKETS', parse: oneOf('direct', 'route', 'deny'), inherited: true },
  children: { variable: 'PROXYWIDE_CHILDREN', parse: parseSwitch, inherited: true },
  proxyHeaders: {
    variable: 'PROXYWIDE_HEADERS',
    parse: parseHeaders,
    secret: 'whole',
    inherited: portableHeaders,
  },
  tunnel: { variable: 'PROXYWIDE_TUNNEL', parse: oneOf('auto', 'always'), inherited: true },
  log: { variable: 'PROXYWIDE_LOG', parse: parsePath, inherited: portableLog },
  proxyTls: { parse: checkTlsOptions, secret: 'whole', inherited: false },
} as const satisfies Record<keyof Options, Setting>;

export const PROXY_OPTIONS = ['proxy', 'httpProxy', 'httpsProxy'] as const;

export const SETTING_ROWS = Object.entries(SETTINGS) as [keyof Options, Setting][];

/** The variables of ours that a user may set. The relay's login is a setting of the command alone. */
export const OWN_VARIABLES = [...variablesWhere(() => true), 'PROXYWIDE_RELAY_LOGIN'];

export type Parsed<Option extends keyof Options> = ReturnType<(typeof SETTINGS)[Option]['parse']>;

/** Reads a value by its row. `name` is what to call it in an error, whose `setting` is the option. */
export function parseSetting<Option extends keyof Options>(
  option: Option,
  { name, value }: { name: string; value: unknown },
): Parsed<Option> {
  try {
    return SETTINGS[option].parse(value, name) as Parsed<Option>;
  } catch (error) {
    throw error instanceof ProxyError ? Object.assign(error, { setting: option }) : error;
  }
}

export function variablesWhere(test: (setting: Setting) => unknown): string[] {
  return SETTING_ROWS.flatMap(([, setting]) => (setting.variable && test(setting) ? [setting.variable] : []));
}

/** The value that a child gets for a setting. Undefined if it gets none. */
export function valueForChild({ inherited }: Setting, value: unknown): unknown {
  if (value === undefined || !inherited) return undefined;
  return inherited === true ? value : inherited(value);
}

function checkProxy(value: unknown, name: string): void {
  if (typeof value !== 'string' && !(value instanceof URL)) throw configError(name, 'it must be a proxy URL');
  if (clean(String(value)) !== '') loadProxySetting().parseProxySetting(String(value), name);
}

function checkProxyOrFunction(value: unknown, name: string): void {
  if (typeof value !== 'function') checkProxy(value, name);
}

function checkList(value: unknown, name: string): void {
  if ([value].flat().some((entry) => typeof entry !== 'string'))
    throw configError(name, 'it must be a string or an array of strings');
}

function checkAuth(value: unknown, name: string): void {
  if (typeof value !== 'function' && value !== '') loadSecrets().parseCredentials(value, name);
}

function checkTlsOptions(value: unknown, name: string): void {
  if (typeof value !== 'object') throw configError(name, 'it must be an object of TLS options');
}

function parseHeaders(value: unknown, name: string): string {
  return typeof value === 'function' ? '' : loadSecrets().renderHeaders(value, name);
}

function parsePath(value: unknown, name: string): string {
  if (typeof value !== 'string') throw configError(name, 'it must be the path of a file');
  return value;
}

/** A parser for a setting that is one of these words, in any case. */
function oneOf<Word extends string>(...words: Word[]): (value: unknown, name: string) => Word {
  return (value, name) => {
    const word = words.find((each) => each === String(value).toLowerCase());
    if (word) return word;
    throw configError(name, `it must be ${words.slice(0, -1).join(', ')} or ${words.at(-1)}`);
  };
}

function parseCertificates(value: unknown, name: string): string[] {
  return loadTrust().loadCertificates(value, name);
}

/** A login as JSON can carry it. A SOCKS method of the program's own has functions in it. */
function portableAuth(auth: unknown): unknown {
  return typeof auth === 'object' && !('username' in Object(auth)) ? undefined : auth;
}

/** A path that means the same to a child that starts in another directory. */
function portablePath(path: unknown): string {
  return /^(~|$)/.test(String(path)) ? String(path) : resolve(String(path));
}

function portableHeaders(headers: unknown): unknown {
  return typeof headers === 'object' ? loadSecrets().plainHeaders(headers as object) : headers;
}

function portableLog(log: unknown): string {
  return log === 'stderr' || log === 'stdout' ? log : portablePath(log);
}

/** A `ca` setting that means the same to a child that starts in another directory. */
export function portableCa(ca: unknown): string | undefined {
  if (typeof ca !== 'string') return undefined;
  return /^system$|-----BEGIN/i.test(ca) ? ca : portablePath(ca);
}

/** A copy of an object's own fields with no prototype, so that a polluted `Object.prototype` adds no option to it. */
export function ownFields<Fields extends object>(fields: Fields): Fields {
  return Object.assign(Object.create(null) as Fields, fields);
}

const MAX_TIMER_MS = 2 ** 31 - 1;

export function parseTimeout(value: unknown, setting: string, option = 'timeout'): number {
  const ms = typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
  if (typeof ms === 'number' && ms > 0) return Math.min(ms, MAX_TIMER_MS);
  throw configError(setting, 'it must be a positive number of milliseconds, such as 30000', option);
}

export function parseSwitch(value: unknown, setting: string): boolean {
  if (/^(1|true|on|yes)$/i.test(String(value))) return true;
  if (/^(0|false|off|no)$/i.test(String(value))) return false;
  throw configError(setting, 'it must be true or false');
}
