import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { isLoaded } from '../internals/ways-in';
import { WITHHELD } from './host';
import type { Options } from './options';
import { SETTING_ROWS, ownFields, valueForChild } from './table';

const loadZlib = lazy(() => require('node:zlib') as typeof import('node:zlib'));
export const loadThreads = lazy(() => require('node:worker_threads') as typeof import('node:worker_threads'));

/** Carries a parent's options to its children as JSON, so that none of the user's variables is rewritten. */
export const INHERITED_VARIABLE = 'PROXYWIDE_INHERITED';

/** It, and the variables in which a long value goes on. Linux takes 128 KiB in one, and Windows 32 KiB. */
export const INHERITED_PIECES = ['', '_2', '_3', '_4', '_5', '_6', '_7', '_8'].map(
  (n) => INHERITED_VARIABLE + n,
);
const MAX_VARIABLE_LENGTH = 32_000;

/** The start of a value that is compressed and in Base64. */
const PACKED = 'deflate:';

/** What `proxywide run` and `trace` tell the processes below them. It holds no password. */
export const RUN_VARIABLE = 'PROXYWIDE_RUN';

/** What a child gets beside the options. */
interface Extras {
  /** The parent's settings that came from variables, for a child whose environment leaves them out. */
  variables?: Record<string, string>;
  /** The fingerprints of the variables that the child has as its parent has them. Any other was set for the child. */
  unchanged?: number[];
}

/** Among those variables, it says that the parent has a login which it did not hand on. */
export const LOGIN_LEFT_OUT = 'login';

// A worker has that module from its start, and the main thread is spared loading it.
const threads = isLoaded('worker_threads') ? loadThreads() : undefined;

export const isWorker: boolean = threads?.isMainThread === false;

// Read once, before this process can write the variables for children of its own.
const pieces =
  (threads?.getEnvironmentData(INHERITED_VARIABLE) as (string | undefined)[] | undefined) ??
  (process.env[INHERITED_VARIABLE] ? INHERITED_PIECES.map((name) => process.env[name]) : []);
const { variables, unchanged, ...options } = parse(pieces[0]);
const setByParent = Array.isArray(unchanged) ? changedVariables(unchanged) : [];

export const inheritedVariables: ReadonlyMap<string, string> = new Map(
  Object.entries(variables ?? {}).filter(([, value]) => typeof value === 'string'),
);
export const lacksParentsLogin: boolean = inheritedVariables.has(LOGIN_LEFT_OUT);

function parse(first: string | undefined): Options & Extras {
  const fields = Object.create(null) as Options & Extras;
  const isPacked = first?.startsWith(PACKED);
  try {
    const text = isPacked
      ? String(loadZlib().inflateSync(Buffer.from(pieces.join('').slice(PACKED.length), 'base64')))
      : first;
    return text ? Object.assign(fields, JSON.parse(text) as object) : fields;
  } catch {
    if (isPacked) return Object.assign(fields, { proxy: WITHHELD });
    warnOnce(
      'WARN_PROXY_CHILD',
      `${INHERITED_VARIABLE} is not JSON and was ignored. proxywide sets it for children; unset it.`,
    );
    return fields;
  }
}

/** Whether a variable holds a setting, as `HTTPS_PROXY` and `PROXYWIDE_AUTH` do. */
export function isSettingVariable(name: string): boolean {
  return /^((https?|wss?|all|no)_proxy$|PROXYWIDE_(?!INHERITED|RUN$|REPORTED$))/i.test(name);
}

/** Stands for a variable and its value. It is too short to show a password. */
export function fingerprint(name: string, value: string | undefined): number {
  let sum = 0;
  for (const byte of Buffer.from(`${name.toUpperCase()}=${value}`)) sum = (sum * 257 + byte) % 999_983;
  return sum;
}

function changedVariables(same: number[]): string[] {
  const changed = Object.entries({ ...variables, ...process.env })
    .filter(([name, value]) => value && isSettingVariable(name) && !same.includes(fingerprint(name, value)))
    .map(([name]) => name);
  // Among those that were set for this process, the usual ranking holds.
  const hasOurs = changed.includes('PROXYWIDE_PROXY');
  return hasOurs ? changed.filter((name) => /^(PROXYWIDE|no)_/i.test(name)) : changed;
}

/** Whether the parent gave this process a value for a variable that differs from its own. That outranks what is inherited. */
export function isSetByParent(name: string): boolean {
  const ignoresCase = process.platform === 'win32';
  return setByParent.some((set) => (ignoresCase ? set.toUpperCase() === name.toUpperCase() : set === name));
}

/** The variables that take the place of an inherited option, beside the option's own. */
const REPLACED_BY: Partial<Record<keyof Options, string[]>> = {
  httpProxy: ['PROXYWIDE_PROXY'],
  httpsProxy: ['PROXYWIDE_PROXY'],
  noProxy: ['no_proxy', 'NO_PROXY'],
  auth: ['PROXYWIDE_AUTH_FILE'],
  authFile: ['PROXYWIDE_AUTH'],
};

export function inheritedOptions(): Options {
  const kept = ownFields(options);
  if (setByParent.length === 0) return kept;
  for (const [option, { variable = '' }] of SETTING_ROWS)
    if ([variable, ...(REPLACED_BY[option] ?? [])].some(isSetByParent)) delete kept[option];
  return kept;
}

/** What to do when a proxy wants a login and this process has none. */
export function missingLoginRemedy(): string {
  return lacksParentsLogin
    ? 'The parent process has a login, but did not hand it to this one. Keep the proxy and its login in ~/.proxywiderc, ' +
        'which each Node program reads for itself, or name a file that holds the login by PROXYWIDE_AUTH_FILE in the ' +
        '"env" that the parent gives this one, or start the parent with "proxywide run"'
    : 'Put user:password in PROXYWIDE_AUTH or in the proxy URL';
}

/** The variables that carry these options to a child. Those that are not needed are `undefined`. */
export function serializeOptions(handed: Options, extras?: Extras): Record<string, string | undefined> {
  const given = ownFields(handed);
  const forChild = SETTING_ROWS.map(([option, setting]) => [option, valueForChild(setting, given[option])]);
  const json = JSON.stringify({ ...Object.fromEntries(forChild), ...extras });
  const text = json === '{}' ? '' : json.length > MAX_VARIABLE_LENGTH ? pack(json) : json;
  const piece = (at: number): string => text.slice(at * MAX_VARIABLE_LENGTH, (at + 1) * MAX_VARIABLE_LENGTH);
  return Object.fromEntries(INHERITED_PIECES.map((name, at) => [name, piece(at) || undefined]));
}

function pack(json: string): string {
  const text = PACKED + loadZlib().deflateSync(json).toString('base64');
  if (text.length <= INHERITED_PIECES.length * MAX_VARIABLE_LENGTH) return text;
  warnOnce(
    'WARN_PROXY_CHILD',
    'The options are too large for the environment of a child, so its requests fail. They may take 256 KB once ' +
      'compressed. Give "ca" or a PAC script as a file, or shorten "noProxy".',
  );
  return JSON.stringify({ proxy: WITHHELD });
}
