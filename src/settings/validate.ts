// Checks what a user has written: the options, and the names of variables. Most processes never load it.
import { configError } from '../common/errors';
import { warnOnce } from '../common/events';
import type { Options } from './options';
import { plainHeaders } from './secrets';
import { OWN_VARIABLES, PROXY_OPTIONS, SETTINGS, ownFields, parseSetting } from './table';
import { rawVariable, unknownVariables } from './variables';

/** What other packages call the proxy and its login. Passed on to an agent, they would be ignored. */
const FOREIGN = /proxy|^(ur[il]|token|requestTls)$/i;

/**
 * Returns a copy of options that means the same whatever the program does next. Throws `ERR_PROXY_CONFIG` for the first
 * that cannot be used, a misspelled name included.
 */
export function checkedOptions<Given extends Options>(options: Given): Given {
  for (const [name, value] of entriesOf(options)) {
    if (!Object.hasOwn(SETTINGS, name)) throw unknownOption(name);
    if (value != null) parseSetting(name as keyof Options, { name: `option "${name}"`, value });
  }
  const copy: Options = ownFields(options);
  // These are opened later, when the program may be in another folder.
  for (const key of ['authFile', 'log'] as const)
    if (copy[key]) copy[key] = SETTINGS[key].inherited(copy[key]);
  // The program may change these objects for its next call.
  const { auth, proxyHeaders } = copy;
  if (auth && typeof auth === 'object' && 'username' in auth)
    copy.auth = { username: auth.username, password: auth.password };
  if (proxyHeaders && typeof proxyHeaders === 'object') copy.proxyHeaders = { ...plainHeaders(proxyHeaders) };
  if (copy.proxyTls) copy.proxyTls = { ...copy.proxyTls };
  for (const key of PROXY_OPTIONS) if (copy[key] instanceof URL) copy[key] = String(copy[key]);
  for (const key of ['noProxy', 'ca'] as const)
    if (Array.isArray(copy[key])) copy[key] = [...(copy[key] as string[])];
  return copy as Given;
}

/** A copy without the options that are `undefined`, as a tool's unset flags are. A misspelt name stays, to be refused. */
export function withoutUnset(options: Options): Options {
  const copy: Record<string, unknown> = { ...options };
  for (const [name, value] of entriesOf(options))
    if (value === undefined && Object.hasOwn(SETTINGS, name)) delete copy[name];
  return copy;
}

/** Separates our options from the others in an object that holds both. */
export function splitOptions<All extends Options>(all: All): [Options, Omit<All, keyof Options>] {
  const entries = entriesOf(all);
  const pick = (ours: boolean): object =>
    Object.fromEntries(
      entries.filter(([name]) => (Object.hasOwn(SETTINGS, name) || FOREIGN.test(name)) === ours),
    );
  return [pick(true), pick(false) as Omit<All, keyof Options>];
}

export function unknownOption(name: string, more: string[] = []): Error {
  const names = [...more, ...Object.keys(SETTINGS)].join(', ');
  return configError(`option "${name}"`, `there is no such option; use ${names}`, name);
}

function entriesOf(options: unknown): [string, unknown][] {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || options instanceof URL)
    throw configError('object', "it must look like { proxy: 'http://host:port' }");
  return Object.entries(options);
}

/** A line for each unknown variable. None quotes the value, which may hold a password. */
export function describeUnknownVariables(unknown = unknownVariables()): string[] {
  return unknown.map(
    (name) =>
      `${name.replace(/[^ -~]/g, '?')} is not a setting of proxywide, and is ignored. Did you mean ${nearestVariable(name)}?`,
  );
}

/** Says those lines that no parent has said, and notes them for this process's children. */
export function reportOnce(unknown: string[], say?: (line: string) => void): void {
  const reported = rawVariable('PROXYWIDE_REPORTED')?.split(',') ?? [];
  const fresh = unknown.filter((name) => !reported.includes(name));
  Reflect.set(process.env, 'PROXYWIDE_REPORTED', [...reported, ...fresh].join(','));
  for (const line of describeUnknownVariables(fresh)) {
    if (say) say(line);
    else warnOnce('WARN_PROXY_SETTING', line);
  }
}

/** Names that people guess, which are near in meaning and not in spelling. */
const SYNONYMS: readonly [guess: RegExp, meant: string][] = [
  [/^NO_?PROXY$|BYPASS|EXCLUDE|EXCEPT/, 'NO_PROXY'],
  [/^(DEBUG|LOG(_LEVEL)?|VERBOSE)$/, 'DEBUG=proxywide*'],
  [/^(PROXY_)?(USER(_?NAME)?|PASS(WORD)?|LOGIN|CREDENTIALS|TOKEN|AUTH\w*)$/, 'PROXYWIDE_AUTH'],
  [/CERT|(^|_)CA(_|S?$|FILE)/, 'PROXYWIDE_CA'],
  [/HEADER/, 'PROXYWIDE_HEADERS'],
  [/TIMEOUT/, 'PROXYWIDE_TIMEOUT'],
  [/^$|PROXY|^(PAC|URL|HOST|PORT|SERVER)/, 'PROXYWIDE_PROXY'],
];

/** The variable that was most likely meant by an unknown name: a synonym, or the one with the most letters in common. */
export function nearestVariable(name: string): string {
  const typed = name.toUpperCase().replace(/^PROXY_?WIDE_*/, '');
  const likeness = (variable: string): number => {
    const letters = new Set(variable.slice('PROXYWIDE_'.length));
    return (
      [...letters].filter((letter) => typed.includes(letter)).length / new Set([...letters, ...typed]).size
    );
  };
  const synonym = SYNONYMS.find(([guess]) => guess.test(typed))?.[1];
  return synonym ?? OWN_VARIABLES.reduce((best, other) => (likeness(other) > likeness(best) ? other : best));
}
