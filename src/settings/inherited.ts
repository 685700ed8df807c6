import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { Options } from './options';
import { WITHHELD } from './proxy-server';
import { SETTING_ROWS, ownFields, valueForChild } from './table';

const loadZlib = lazy(() => require('node:zlib') as typeof import('node:zlib'));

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

interface Inherited extends Options {
  /** The parent's settings that came from variables, for a child whose environment leaves them out. */
  variables?: Record<string, string>;
}

/** Among those variables, it says that the parent has a login which it did not hand on. */
export const LOGIN_LEFT_OUT = 'login';

// Read once, before this process can write the variable for children of its own.
const first = process.env[INHERITED_VARIABLE];
const packed = first?.startsWith(PACKED) && INHERITED_PIECES.map((name) => process.env[name]).join('');

function inherited(): Inherited {
  const fields = Object.create(null) as Inherited;
  try {
    const text = packed
      ? String(loadZlib().inflateSync(Buffer.from(packed.slice(PACKED.length), 'base64')))
      : first;
    return text ? Object.assign(fields, JSON.parse(text) as Inherited) : fields;
  } catch {
    if (packed) return Object.assign(fields, { proxy: WITHHELD });
    warnOnce(
      'WARN_PROXY_CHILD',
      `${INHERITED_VARIABLE} is not JSON and was ignored. proxywide sets it for children; unset it.`,
    );
    return fields;
  }
}

export function inheritedOptions(): Options {
  const options = inherited();
  delete options.variables;
  return options;
}

export function inheritedVariables(): [name: string, value: string][] {
  return Object.entries(inherited().variables ?? {}).filter(([, value]) => typeof value === 'string');
}

/** What to do when a proxy wants a login and this process has none. */
export function missingLoginRemedy(): string {
  return inheritedVariables().some(([name]) => name === LOGIN_LEFT_OUT)
    ? 'The parent process has a login, but started this one with an environment that leaves it out. Add PROXYWIDE_AUTH to the "env" that the parent gives it, or start the parent with "proxywide run"'
    : 'Put user:password in PROXYWIDE_AUTH or in the proxy URL';
}

/** The variables that carry these options to a child. Those that are not needed are `undefined`. */
export function serializeOptions(
  options: Options,
  variables?: Record<string, string>,
): Record<string, string | undefined> {
  const given = ownFields(options);
  const forChild = SETTING_ROWS.map(([option, setting]) => [option, valueForChild(setting, given[option])]);
  const json = JSON.stringify({ ...Object.fromEntries(forChild), variables });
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
