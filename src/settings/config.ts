import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { ProxyServer } from './host';
import { inheritedOptions, inheritedVariables, isSetByParent, missingLoginRemedy } from './inherited';
import type { NpmSettings } from './npm/npm-settings';
import type { AuthFunction, Options, ProxyHeadersFunction, SocketPolicy } from './options';
import { Recipients } from './recipients';
import { bypassUnderRun, proxiesBehindRelay } from './run-context';
import type { Secret } from './secrets';
import {
  OWN_VARIABLES,
  PROXY_OPTIONS,
  type Parsed,
  SETTINGS,
  type Setting,
  ownFields,
  parseSetting,
  variablesWhere,
} from './table';
import { clean, homeFolder } from './text';
import type { UserFile } from './user-file';
import {
  EXCEPTIONS,
  type Found,
  GLOBAL_AGENT,
  type InternalOptions,
  NO_PROXY_VARIABLES,
  PROXY_SOURCES,
  PROXY_VARIABLES,
  type ProxySource,
  type Reading,
  STANDARD_VARIABLES,
  type Scheme,
  findMarkedVariables,
  rawVariable,
  unknownVariables,
  variable,
  watchVariables,
} from './variables';

export const loadValidate = lazy(() => require('./validate') as typeof import('./validate'));
const loadRecipients = lazy(() => require('./recipients') as typeof import('./recipients'));
const loadUserFile = lazy(() => require('./user-file') as typeof import('./user-file'));
const loadNpm = lazy(() => require('./npm/npm-settings') as typeof import('./npm/npm-settings'));

/** What one Config hands to the next, since it is slow to read. */
class Lineage {
  npm: NpmSettings | undefined = undefined;
  certificates: { values: unknown[]; pem: string[] } | undefined = undefined;
}

/** Of npm's proxies, the one in force comes first. */
type NpmValues = { proxies: ProxySource[]; noProxy: Found | undefined; certificates: Found | undefined };

/** What a caller needs to be up to date: the route of a scheme's request, the proxies that are named, or all. */
export type Concern = Scheme | 'proxies' | 'all';

const DEFAULT_TIMEOUT_MS = 30_000;

const GENERAL = ['proxy', 'PROXYWIDE_PROXY'];
const PLAIN = ['httpProxy', ...GENERAL, 'GLOBAL_AGENT_HTTP_PROXY'];
const SECURE = ['httpsProxy', ...GENERAL, 'GLOBAL_AGENT_HTTPS_PROXY', 'GLOBAL_AGENT_HTTP_PROXY'];

/** The options and variables that can name a scheme's proxy, strongest first. */
const RANKING: Readonly<Record<Scheme, readonly string[]>> = {
  http: [...PLAIN, ...STANDARD_VARIABLES.http],
  ws: [...PLAIN, ...STANDARD_VARIABLES.ws],
  https: [...SECURE, ...STANDARD_VARIABLES.https],
  wss: [...SECURE, ...STANDARD_VARIABLES.wss],
  tcp: [...GENERAL, ...STANDARD_VARIABLES.tcp],
};

/** The relay alone follows these. */
const FTP_VARIABLES = ['ftp_proxy', 'FTP_PROXY'];
/** The variables that shape each plain HTTP request to a proxy, where for https they shape only the tunnel. */
const FORWARDING = [...variablesWhere(({ secret }) => secret === 'whole'), SETTINGS.tunnel.variable];

/** The variables that the user's file may hold too. */
const VARIABLES = [...new Set([...PROXY_SOURCES, ...EXCEPTIONS, ...OWN_VARIABLES, ...FTP_VARIABLES])];

/**
 * The options, the variables and the user's file as they stood at one moment, ranked in that order. It never
 * changes. A method throws `ERR_PROXY_CONFIG` if the value that it needs cannot be used.
 */
export class Config {
  /** The same object for each Config that follows from this one. What is learnt under one belongs to all. */
  readonly original: Lineage;
  /** The options that the program gave. One that is `undefined` hides the one that a parent handed down. */
  readonly given: Readonly<InternalOptions>;
  readonly #options: Readonly<InternalOptions>;
  /** The options that name a proxy, and the variables. */
  readonly #own = new Map<string, ProxySource>();
  readonly #userFile = userFile();
  /** The path of the user's file, if there is one. */
  readonly file: string | undefined = this.#userFile.path;
  readonly #npm: NpmValues | undefined;
  /** Each variable that was read, under its name in `#own`, with the name and value that it has in the environment. */
  readonly #read = new Map<string, Reading>();
  readonly #watches = new Map<Concern, () => boolean>();
  readonly #sources: ProxySource[];
  /** Something could not be read for lack of a descriptor, and is worth another try. */
  readonly #isIncomplete: boolean;
  /** Made at first need. Null if there can be no login and no headers, which spares most programs their code. */
  #foundRecipients: Recipients | null | undefined;

  /** Options are checked, unless they come with the `original` of a Config that this one follows. */
  constructor(options?: InternalOptions, original?: Lineage) {
    if (!original) {
      const names = Object.keys(process.env);
      findMarkedVariables(names);
      reportUnknownVariables(undefined, names);
    }
    this.original = original ?? new Lineage();
    this.given = Object.freeze(
      original || options === undefined ? (options ?? {}) : loadValidate().checkedOptions(options),
    );
    const merged = ownFields<InternalOptions>({ ...inheritedOptions(), ...this.given });
    for (const key of Object.keys(merged) as (keyof Options)[]) if (merged[key] == null) delete merged[key];
    this.#options = Object.freeze(merged);

    this.#readOptionsAndVariables();
    const namesNpm = (key: string): boolean =>
      isNpm(this.#own.get(key)) || isNpm(this.#userFile.settings.get(key));
    this.#npm = GENERAL.some(namesNpm) ? this.#readNpm() : undefined;
    this.#isIncomplete = this.#userFile.isPassing || Boolean(this.#npm?.proxies[0]?.error);
    this.#sources = [
      ...(this.#userFile.failure ? [this.#userFile.failure] : []),
      ...this.#sourcesIn(this.#own, [...PROXY_OPTIONS, ...PROXY_SOURCES]),
      ...this.#sourcesIn(this.#userFile.settings, PROXY_SOURCES),
      ...proxiesBehindRelay(),
    ];
    Object.freeze(this);
  }

  /** Whether the variables that bear on `concern` are still as it found them. */
  isCurrent(concern: Concern): boolean {
    let isUnchanged = this.#watches.get(concern);
    if (!isUnchanged) this.#watches.set(concern, (isUnchanged = watchVariables(this.#readingsFor(concern))));
    return isUnchanged() && !this.#isIncomplete;
  }

  /** Whether `other` has the same options, and the same settings that name a proxy. */
  routesAs(other: Config): boolean {
    const terms = (config: Config): unknown[] => config.#sources.flatMap(({ name, value }) => [name, value]);
    return this.given === other.given && haveSameItems(terms(this), terms(other));
  }

  /** Whether a connection to a proxy that was made under `other` has the same login, headers, tunnel mode and trust. */
  connectsAs(other: Config): boolean {
    const terms = (config: Config): unknown[] => [
      config.given,
      config.#npm?.certificates?.value,
      ...[...FORWARDING, SETTINGS.ca.variable].map((name) => config.#first([name])?.value),
    ];
    return haveSameItems(terms(this), terms(other));
  }

  /** The program's options on top of those that a parent handed down. */
  options(): Readonly<InternalOptions> {
    return this.#options;
  }

  /** The option, or else its variable, not yet parsed. */
  find(option: keyof Options): Found<unknown> | undefined {
    const value = this.#options[option];
    if (value !== undefined && value !== '') return { name: `option "${option}"`, value };
    const setting: Setting = SETTINGS[option];
    return setting.variable && this.#first([setting.variable]);
  }

  /** The option, or else its variable, as its row in the table of settings parses it. */
  get<Option extends keyof Options>(option: Option): Parsed<Option> | undefined {
    const found = this.find(option);
    return found && parseSetting(option, found);
  }

  /** The first that is set of some variables that have no option, such as the relay's. */
  variable(...names: string[]): Found | undefined {
    return this.#first(names) as Found | undefined;
  }

  /** The setting that names a scheme's proxy. */
  proxyFor(scheme: Scheme): ProxySource | undefined {
    if (this.#userFile.failure) return this.#userFile.failure;
    const found = this.#first(this.#ranking(scheme));
    if (!this.#npm || !isNpm(found)) return found;
    // With no proxy in its configuration, npm reads the standard variables, and `https_proxy` for http URLs too.
    const forHttp = ['https_proxy', 'HTTPS_PROXY', ...STANDARD_VARIABLES.http];
    const standard =
      scheme === 'http' ? forHttp : this.#ranking(scheme).filter((key) => PROXY_VARIABLES.includes(key));
    const named = this.#npm.proxies[0] ?? this.#first(standard);
    if (!named && !this.#first(forHttp)) warnOnce('WARN_PROXY_DIRECT', loadNpm().NPM_HAS_NO_PROXY);
    return named;
  }

  /** Every setting that names a proxy, outranked ones too: a client may read any of them for itself. */
  proxySources(): readonly ProxySource[] {
    return this.#sources;
  }

  /** The bypass rules that go with a scheme's proxy. */
  noProxy(scheme: Scheme = 'https'): Found | undefined {
    const { noProxy } = this.#options;
    if (noProxy !== undefined) return { name: 'noProxy', value: [noProxy].flat().join(',') };
    const standard = this.#noProxyVariable();
    const npm = this.#npm && isNpm(this.#first(this.#ranking(scheme))) ? this.#npm.noProxy : undefined;
    if (!npm || !standard) return npm ?? standard;
    return { name: `${npm.name} or ${standard.name}`, value: `${npm.value},${standard.value}` };
  }

  /** The login; for a login file, a function that reads it. Given a proxy, only one that is meant for that. */
  auth(proxy?: ProxyServer): Secret | AuthFunction | undefined {
    return this.#recipients()?.auth(proxy);
  }

  /** What to do when `proxy` wants a login and `auth()` has none for it. The sentence has no full stop. */
  missingLoginRemedy(proxy: ProxyServer): string {
    return this.#recipients()?.whyKeptBack(proxy) ?? missingLoginRemedy();
  }

  /** The headers, ready for a request head. Given a proxy, only those that are meant for it. */
  headerLines(proxy?: ProxyServer): string {
    return this.#recipients()?.headerLines(proxy) ?? '';
  }

  /** `proxyHeaders`, if it is a function. `headerLines()` is then empty. */
  headersFunction(): ProxyHeadersFunction | undefined {
    const { proxyHeaders } = this.#options;
    return typeof proxyHeaders === 'function' ? proxyHeaders : undefined;
  }

  /** The settings that add to the default trust, not yet read. */
  certificateSources(): Found<unknown>[] {
    const sources = [this.find('ca'), this.#npm?.certificates, this.#options[GLOBAL_AGENT]?.certificates];
    return sources.filter((found) => found !== undefined);
  }

  addsCertificates(): boolean {
    return this.certificateSources().length > 0;
  }

  /** PEM certificates to add to the default trust. The same array comes back while those settings stand. */
  certificates(): string[] | undefined {
    const sources = this.certificateSources();
    if (sources.length === 0) return undefined;
    const values = sources.map(({ value }) => value);
    const known = this.original.certificates;
    if (known && haveSameItems(values, known.values)) return known.pem;
    const pem = sources.flatMap((source) => parseSetting('ca', source));
    this.original.certificates = { values, pem };
    return pem;
  }

  timeout(): number {
    return this.get('timeout') ?? DEFAULT_TIMEOUT_MS;
  }

  sockets(): SocketPolicy {
    const policy = this.get('sockets');
    // The file may be the one that says `route`.
    if (!policy && this.#userFile.failure) throw this.#userFile.failure.error;
    return policy ?? 'direct';
  }

  followsNpm(): boolean {
    return isNpm(this.#first(GENERAL));
  }

  #readOptionsAndVariables(): void {
    for (const key of PROXY_OPTIONS) {
      const given = this.#options[key] ?? '';
      const value = typeof given === 'function' ? given : clean(String(given));
      if (value !== '') this.#own.set(key, { name: `option "${key}"`, value });
    }
    const controller = this.#options[GLOBAL_AGENT];
    for (const key of [...VARIABLES, 'REQUEST_METHOD', 'NODE_USE_ENV_PROXY']) {
      const globalAgent = key.startsWith('GLOBAL_AGENT_');
      const name = globalAgent && controller ? controller.namespace + key.slice('GLOBAL_AGENT_'.length) : key;
      this.#read.set(key, { name, raw: rawVariable(name) });
      const found = controller?.assigned.has(key) ? controller.assigned.get(key) : variable(name);
      if (found) this.#own.set(key, { ...found, globalAgent, error: undefined });
    }
  }

  /** npm's settings. While they cannot be read, a stand-in for the proxy fails each request. */
  #readNpm(): NpmValues {
    try {
      const npm = (this.original.npm ??= new (loadNpm().NpmSettings)());
      for (const name of npm.variables()) this.#read.set(name, { name, raw: rawVariable(name) });
      const certificates = this.followsNpm() ? npm.certificateSource() : undefined;
      return { proxies: npm.proxies(), noProxy: npm.noProxy(), certificates };
    } catch (error) {
      return { proxies: [{ name: 'npm', value: 'npm', error }], noProxy: undefined, certificates: undefined };
    }
  }

  /** The first of these settings that is set. Any option or variable outranks the file. */
  #first(keys: readonly string[]): ProxySource | undefined {
    for (const layer of [this.#own, this.#userFile.settings]) {
      for (const key of keys) if (layer.has(key)) return layer.get(key);
    }
    return undefined;
  }

  #noProxyVariable(): Found | undefined {
    const underRun = bypassUnderRun();
    const setForUs = underRun ? undefined : this.#first(NO_PROXY_VARIABLES.filter(isSetByParent));
    const found = setForUs ?? this.#own.get('GLOBAL_AGENT_NO_PROXY') ?? underRun ?? this.#first(EXCEPTIONS);
    return found as Found | undefined;
  }

  /** The keys of the settings that can name a scheme's proxy, strongest first. */
  #ranking(scheme: Scheme): string[] {
    const usual = RANKING[scheme];
    // What the program gave comes first, and then what its parent set for this very process.
    const first = [
      ...usual.filter((key) => Object.hasOwn(this.given, key)),
      ...STANDARD_VARIABLES[scheme].filter(isSetByParent),
    ];
    return [...new Set([...first, ...usual, ...this.#fallbacks(scheme)])];
  }

  /** The keys of another scheme that serve when this one has no proxy of its own. */
  #fallbacks(scheme: Scheme): string[] {
    if (scheme === 'tcp') return attempt(() => this.sockets()) === 'route' ? this.#ranking('https') : [];
    // Node's own `fetch` would take `http_proxy` for https, and adding us must not turn that request direct.
    const asksNode =
      this.#own.get('NODE_USE_ENV_PROXY')?.value === '1' ||
      `${rawVariable('NODE_OPTIONS')} ${process.execArgv.join(' ')}`.includes('--use-env-proxy');
    return asksNode ? ['http_proxy', 'HTTP_PROXY'] : [];
  }

  #readingsFor(concern: Concern): Reading[] {
    // TCP has no pool, so each request is a dial.
    if (concern === 'all' || concern === 'tcp' || this.#npm) return [...this.#read.values()];
    const keys = concern === 'proxies' ? [...PROXY_SOURCES, ...EXCEPTIONS] : this.#keysForRequest(concern);
    return keys.flatMap((key) => this.#read.get(key) ?? []);
  }

  /** The variables whose change would alter a request of `scheme` on a connection that is open already. */
  #keysForRequest(scheme: Scheme): string[] {
    const ranking = this.#ranking(scheme);
    const winner = ranking.findIndex((key) => this.#own.has(key));
    const keys = winner === -1 ? [...ranking] : ranking.slice(0, winner + 1);
    // `REQUEST_METHOD` need not be read: a forged `HTTP_PROXY` comes with it, and is itself a change.
    if (this.proxyFor(scheme))
      keys.push(...EXCEPTIONS, ...(scheme === 'http' || scheme === 'ws' ? FORWARDING : []));
    return keys;
  }

  /** The proxy settings among `keys` that a layer has, with npm's proxies in place of `npm`. */
  #sourcesIn(layer: ReadonlyMap<string, ProxySource>, keys: readonly string[]): ProxySource[] {
    const found = keys.flatMap((key) => layer.get(key) ?? []);
    return found.flatMap((source) => (this.#npm && isNpm(source) ? this.#npm.proxies : source));
  }

  #recipients(): Recipients | null {
    if (this.#foundRecipients !== undefined) return this.#foundRecipients;
    const mayHaveSecrets =
      this.file ?? this.find('auth') ?? this.find('authFile') ?? this.find('proxyHeaders');
    if (!mayHaveSecrets) return (this.#foundRecipients = null);
    const keys = [...PROXY_SOURCES, ...FTP_VARIABLES];
    const file = this.#userFile.settings;
    const proxies = [...this.#sourcesIn(this.#own, keys), ...proxiesBehindRelay()];
    const inFile = { variables: file, proxies: this.#sourcesIn(file, keys) };
    const { Recipients } = loadRecipients();
    return (this.#foundRecipients = new Recipients(this, { variables: this.#own, proxies }, inFile));
  }
}

function haveSameItems(ours: readonly unknown[], theirs: readonly unknown[]): boolean {
  return ours.length === theirs.length && ours.every((item, at) => item === theirs[at]);
}

function isNpm(source: ProxySource | undefined): boolean {
  if (typeof source?.value !== 'string' || source.value.toLowerCase() !== 'npm') return false;
  return source.name === 'option "proxy"' || source.name.startsWith(SETTINGS.proxy.variable);
}

/** Warns of each variable that looks like ours but is not, once in a process tree. `say` takes the place of the warning. */
export function reportUnknownVariables(say?: (line: string) => void, names?: string[]): void {
  const unknown = unknownVariables(names);
  if (unknown.length > 0) loadValidate().reportOnce(unknown, say);
}

let readFile: UserFile | undefined;

/** `~/.proxywiderc`, which is read once. A child with no such file in its own home folder follows its parent's. */
function userFile(): UserFile {
  if (readFile && !readFile.isPassing) return readFile;
  const home = homeFolder();
  const own = home && join(home, '.proxywiderc');
  // A link that leads nowhere is there, and fails when it is read.
  const isThere = own && attempt(() => lstatSync(own, { throwIfNoEntry: false }));
  const path = isThere ? own : inheritedVariables.get('file');
  return (readFile = path
    ? loadUserFile().readUserFile(path, VARIABLES)
    : { path: undefined, settings: new Map(), failure: undefined, isPassing: false });
}
