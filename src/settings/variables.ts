import { INHERITED_PIECES, RUN_VARIABLE, inheritedVariables } from './inherited';
import type { Options, ProxyFunction } from './options';
import { OWN_VARIABLES } from './table';
import { clean } from './text';

export const SCHEMES = ['http', 'https', 'ws', 'wss', 'tcp'] as const;
export type Scheme = (typeof SCHEMES)[number];

/** A setting's text, and the name to show for it. */
export interface Found<Value = string> {
  readonly name: string;
  readonly value: Value;
  /** It came from global-agent's settings, whose bypass rules differ from ours. */
  readonly globalAgent?: boolean;
}

/** A setting that names a proxy. */
export interface ProxySource extends Found<string | ProxyFunction> {
  /** Why its proxy cannot be found out. */
  readonly error?: unknown;
}

/** The key under which the `proxywide/global-agent` entry adds its settings to the options. */
export const GLOBAL_AGENT: unique symbol = Symbol.for('proxywide.globalAgent');

export interface GlobalAgentSettings {
  /** The prefix of its three variables. */
  readonly namespace: string;
  /** What the program has assigned to the controller, by the usual name of the variable that it replaces. */
  readonly assigned: ReadonlyMap<string, Found | undefined>;
  /** `forceGlobalAgent: false`: a request with an agent of its own is left alone. */
  readonly sparesOwnAgents: boolean;
  /** What `addCACertificates()` has been given. */
  readonly certificates: Found<unknown[]> | undefined;
}

export interface InternalOptions extends Options {
  [GLOBAL_AGENT]?: GlobalAgentSettings | undefined;
}

const bothCases = (...names: string[]): string[] => names.flatMap((name) => [name, name.toUpperCase()]);

/** The standard variables for each scheme, strongest first. */
export const STANDARD_VARIABLES: Readonly<Record<Scheme, readonly string[]>> = {
  http: bothCases('http_proxy', 'all_proxy'),
  https: bothCases('https_proxy', 'all_proxy'),
  ws: bothCases('ws_proxy', 'http_proxy', 'all_proxy'),
  wss: bothCases('wss_proxy', 'https_proxy', 'all_proxy'),
  tcp: bothCases('all_proxy'),
};

export const PROXY_VARIABLES = bothCases('http_proxy', 'https_proxy', 'ws_proxy', 'wss_proxy', 'all_proxy');

/** Every variable that can name a proxy. */
export const PROXY_SOURCES = [
  'PROXYWIDE_PROXY',
  'GLOBAL_AGENT_HTTP_PROXY',
  'GLOBAL_AGENT_HTTPS_PROXY',
  ...PROXY_VARIABLES,
];

export const NO_PROXY_VARIABLES = bothCases('no_proxy');
export const EXCEPTIONS = ['GLOBAL_AGENT_NO_PROXY', ...NO_PROXY_VARIABLES];

export type Environment = Record<string, string | undefined>;

const ignoresCase = process.platform === 'win32';

/** The spelling by which names are compared: upper case on Windows, where case makes no difference. */
export function canonicalName(name: string): string {
  return ignoresCase ? name.toUpperCase() : name;
}

/** Reads a variable from a copy of an environment, by the system's rule for names. */
export function readVariable(env: Environment, name: string): string | undefined {
  if (Object.hasOwn(env, name)) return env[name];
  if (!ignoresCase) return undefined;
  return Object.entries(env).find(([other]) => other.toUpperCase() === name.toUpperCase())?.[1];
}

/** A copy of an environment with changes, each in place of every spelling of its name. `undefined` removes. */
export function withVariables(env: Environment, changes: Environment): Environment {
  const changed = new Set(Object.keys(changes).map(canonicalName));
  const kept = Object.entries(env).filter(([name]) => !changed.has(canonicalName(name)));
  return Object.fromEntries([...kept, ...Object.entries(changes)].filter(([, value]) => value !== undefined));
}

let probed: { env: Environment; isCopy: boolean } | undefined;

/** Whether an environment on Windows is a copy, as a worker's is. Only the real one ignores case by itself. */
function isCopy(env: Environment): boolean {
  if (probed?.env !== env) {
    const names = Object.keys(env);
    const respelt = names.map((name) => name.toLowerCase()).find((name) => !names.includes(name));
    probed = { env, isCopy: respelt === undefined || env[respelt] === undefined };
  }
  return probed.isCopy;
}

let hasDefault = false;

/** Has our own reads pass over the default that `no_proxy` has been given for another package. */
export function ignoreNoProxyDefault(): void {
  hasDefault = true;
}

type Read = (env: Environment) => string | undefined;

/** The variables that are read for each request. V8 reads `env.NAME` in half the time that it takes for `env[name]`. */
const NAMED_READS = new Map<string, Read>([
  ['PROXYWIDE_PROXY', (env) => env.PROXYWIDE_PROXY],
  ['PROXYWIDE_HEADERS', (env) => env.PROXYWIDE_HEADERS],
  ['PROXYWIDE_AUTH', (env) => env.PROXYWIDE_AUTH],
  ['PROXYWIDE_AUTH_FILE', (env) => env.PROXYWIDE_AUTH_FILE],
  ['PROXYWIDE_TUNNEL', (env) => env.PROXYWIDE_TUNNEL],
  ['GLOBAL_AGENT_HTTP_PROXY', (env) => env.GLOBAL_AGENT_HTTP_PROXY],
  ['GLOBAL_AGENT_HTTPS_PROXY', (env) => env.GLOBAL_AGENT_HTTPS_PROXY],
  ['GLOBAL_AGENT_NO_PROXY', (env) => env.GLOBAL_AGENT_NO_PROXY],
  ['http_proxy', (env) => env.http_proxy],
  ['HTTP_PROXY', (env) => env.HTTP_PROXY],
  ['https_proxy', (env) => env.https_proxy],
  ['HTTPS_PROXY', (env) => env.HTTPS_PROXY],
  ['no_proxy', (env) => (hasDefault && !Object.hasOwn(env, 'no_proxy') ? undefined : env.no_proxy)],
  ['NO_PROXY', (env) => env.NO_PROXY],
]);

/** Reads one of this process's variables as it stands. Use it in place of `process.env[name]`. */
export function rawVariable(name: string): string | undefined {
  const { env } = process;
  const read = NAMED_READS.get(name);
  const value = read ? read(env) : env[name];
  if (value === undefined) return ignoresCase && isCopy(env) ? readVariable(env, name) : undefined;
  // A polluted `Object.prototype` shows through `process.env`.
  return name in Object.prototype ? readVariable(env, name) : value;
}

/** A variable as {@link rawVariable} gave it. */
export interface Reading {
  readonly name: string;
  readonly raw: string | undefined;
}

/** Returns a quick test of whether these variables still have these values. */
export function watchVariables(readings: readonly Reading[]): () => boolean {
  const watched = readings.map(({ name, raw }) => {
    const read = (ignoresCase ? undefined : NAMED_READS.get(name)) ?? (() => rawVariable(name));
    return { name, raw, read };
  });
  return () => {
    const { env } = process;
    // It runs for each request, and an iterator would cost more than the work.
    for (let at = 0; at < watched.length; at++) {
      const one = watched[at] as (typeof watched)[0];
      if (one.read(env) !== one.raw && rawVariable(one.name) !== one.raw) return false;
    }
    return true;
  };
}

/** The parent's variables stand in for ours, unless a shell on the way has named a proxy, or none by an empty value. */
const usesParents =
  inheritedVariables.size > 0 && PROXY_SOURCES.every((name) => rawVariable(name) === undefined);
const handedDown = usesParents ? inheritedVariables : undefined;

const BOM = '\uFEFF';
let marked: string[] = [];

/** Node's `--env-file` makes a file's BOM part of the first name. Looking once spares each read a second try. */
export function findMarkedVariables(names: string[]): void {
  marked = names.flatMap((name) => (name.startsWith(BOM) ? [canonicalName(name.slice(1))] : []));
}

/** Reads a variable now. An empty one is unset. */
export function variable(name: string): Found | undefined {
  const raw =
    rawVariable(name) ??
    (marked.includes(canonicalName(name)) ? rawVariable(BOM + name) : handedDown?.get(name));
  if (!raw || isForgedByRequest(name)) return undefined;
  const value = clean(raw);
  return value === '' ? undefined : { name, value };
}

export function firstVariable(names: readonly string[]): Found | undefined {
  return names.map(variable).find(Boolean);
}

/** Under CGI a client's `Proxy:` header arrives as `HTTP_PROXY`. On Windows that is also `http_proxy`. */
function isForgedByRequest(name: string): boolean {
  const exposed = name === 'HTTP_PROXY' || (name === 'http_proxy' && ignoresCase);
  return exposed && Boolean(rawVariable('REQUEST_METHOD'));
}

/** The variables that look like ours, in any case, but that nothing reads. An empty one is unset. */
export function unknownVariables(names = Object.keys(process.env)): string[] {
  const known = [...OWN_VARIABLES, ...INHERITED_PIECES, RUN_VARIABLE, 'PROXYWIDE_REPORTED'];
  return names
    .filter((name) => name.toLowerCase().includes('wide')) // Spares most processes the pattern's compilation.
    .filter((name) => /^\uFEFF?proxy_?wide(_|$)/i.test(name) && process.env[name])
    .map((name) => name.replace(BOM, ''))
    .filter((name) => !known.includes(canonicalName(name)));
}

/** Sets or removes one of this process's variables. The undo leaves it alone if the program has changed it since. */
export function setVariable(name: string, value: string | undefined): () => void {
  const before = rawVariable(name);
  assign(name, value);
  return () => process.env[name] === value && assign(name, before);
}

function assign(name: string, value: string | undefined): void {
  if (value === undefined) delete process.env[name];
  else process.env[name] = value;
}
