import { lazy } from '../common/lazy';
import { lazyWithPackage } from '../common/packages';
import type { Address } from './host';
import { inheritedOptions, missingLoginRemedy } from './inherited';
import { reportUnknownVariables } from './known-variables';
import type { NpmSettings } from './npm/npm-settings';
import type { AuthFunction, Options, ProxyFunction, ProxyHeadersFunction, SocketPolicy } from './options';
import type { ProxyServer } from './proxy-server';
import { bypassUnderRun, proxiesBehindRelay } from './run-context';
import type { Secret } from './secrets';
import { SETTINGS, type Setting, loadSecrets, ownFields, variablesWhere } from './table';
import { clean } from './text';
import {
  type Found,
  NO_PROXY_VARIABLES,
  PROXY_VARIABLES,
  STANDARD_VARIABLES,
  type Scheme,
  findMarkedVariables,
  firstVariable,
  variable,
} from './variables';

const loadValidate = lazy(() => require('./validate') as typeof import('./validate'));
const loadAuthFile = lazy(() => require('./auth-file') as typeof import('./auth-file'));
const loadNpm = lazyWithPackage(
  'ini',
  () => require('./npm/npm-settings') as typeof import('./npm/npm-settings'),
);

export interface InternalOptions extends Options {
  [GLOBAL_AGENT_SOURCE]?: GlobalAgentSource;
}

export interface RankedSetting<Value = string> extends Found<Value> {
  /** It came from global-agent's settings, whose bypass rules differ from ours. */
  readonly globalAgent?: boolean;
}

export interface ProxySource extends RankedSetting<string | ProxyFunction> {
  /** Why its proxy cannot be found out at present. */
  readonly error?: unknown;
}

type Parsed<Option extends keyof Options> = ReturnType<(typeof SETTINGS)[Option]['parse']>;

const DEFAULT_TIMEOUT_MS = 30_000;

/**
 * Options and variables, ranked. Variables are live, so each getter reads only those that it needs,
 * when it is asked. A getter throws `ERR_PROXY_CONFIG` if its value cannot be used.
 */
export class Settings {
  /** The live settings that this is a snapshot of, or else itself. What is learnt under either belongs to both. */
  readonly original: Settings;
  #options: Options;
  #globalAgent: GlobalAgentSource;
  /** The options of an agent, a dispatcher or `connect()` that has a proxy of its own. */
  #clientOptions: Options | undefined;
  /** In a snapshot: the setting that chose its route, and the secret variables as they last stood beside that. */
  #pinned: { source: ProxySource; secrets: Map<string, Found | undefined> } | undefined;
  #hasStopped = false;
  /** The settings without a client's own options. */
  #environment: Settings | undefined;
  #proxyOptions: Partial<Record<'proxy' | 'httpProxy' | 'httpsProxy', ProxySource>> = {};
  #noProxyOption: Found | undefined;
  #headersOption: string | undefined;
  #headersVariable: { text: string; lines: string } | undefined;
  #certificates: { sources: Found<unknown>[]; pem: string[] } | undefined;
  #npmSettings: NpmSettings | undefined;
  /** Whether the last `proxyFor()` met the value `npm`. It spares `noProxy()`, which follows it, a second look. */
  #followedNpm = false;
  #hasGoneDirect = false;

  /** `original` is for {@link snapshot} and {@link stopped}. */
  constructor(options?: InternalOptions, original?: Settings) {
    this.original = original ?? this;
    this.#options = original ? original.#options : inheritedOptions();
    this.#globalAgent = original ? original.#globalAgent : GLOBAL_AGENT_VARIABLES;
    this.#clientOptions = original && original.#clientOptions;
    if (!original) {
      const names = Object.keys(process.env);
      findMarkedVariables(names);
      reportUnknownVariables(undefined, names);
    }
    this.configure(options);
  }

  /** The settings of one agent, dispatcher or connection. A proxy of its own gets no secret that is meant for another. */
  static forClient(options: Options): Settings {
    const settings = new Settings(options);
    const given = ownFields(options);
    if (given.proxy || given.httpProxy || given.httpsProxy) settings.#clientOptions = given;
    return settings;
  }

  /** The settings for the requests that `source` routes from now on. A later change of proxy does not reach them. */
  snapshot(source: ProxySource): Settings {
    const copy = new Settings(undefined, this);
    const names = variablesWhere(({ secret }) => secret === 'whole');
    copy.#pinned = { source, secrets: new Map(names.map((name) => [name, variable(name)])) };
    return copy;
  }

  /** The same settings with no proxy, whatever the variables say. */
  stopped(): Settings {
    const copy = new Settings(undefined, this);
    copy.#hasStopped = true;
    return copy;
  }

  /** Merges options into the present ones; `undefined` removes one. Nothing changes if one is invalid. */
  configure(changes?: InternalOptions): void {
    if (changes !== undefined) loadValidate().validateOptions(changes);
    const merged = Object.entries({ ...this.#options, ...changes }).filter(([, value]) => value != null);
    const options: Options = (this.#options = ownFields(Object.fromEntries(merged)));
    // These are opened later, when the program may be in another folder.
    for (const key of ['authFile', 'log'] as const)
      if (options[key]) options[key] = SETTINGS[key].inherited(options[key]);
    this.#globalAgent = ownFields(changes ?? {})[GLOBAL_AGENT_SOURCE] ?? this.#globalAgent;
    this.#proxyOptions = ownFields({});
    for (const key of ['proxy', 'httpProxy', 'httpsProxy'] as const) {
      const given = options[key] ?? '';
      const value = typeof given === 'function' ? given : clean(String(given));
      if (value !== '') this.#proxyOptions[key] = { name: `option "${key}"`, value };
    }
    const { noProxy, proxyHeaders } = options;
    this.#noProxyOption =
      noProxy === undefined ? undefined : { name: 'noProxy', value: [noProxy].flat().join(',') };
    this.#headersOption = proxyHeaders && this.get('proxyHeaders');
  }

  options(): Readonly<Options> {
    return this.#options;
  }

  /** The option, or else its variable, as its row in the table of settings parses it. */
  get<Option extends keyof Options>(option: Option): Parsed<Option> | undefined {
    const found = this.#find(option);
    return found && (SETTINGS[option].parse(found.value, found.name) as Parsed<Option>);
  }

  proxyFor(scheme: Scheme): ProxySource | undefined {
    if (this.#hasStopped) return undefined;
    const options = this.#proxyOptions;
    const secure = scheme === 'https' || scheme === 'wss';
    const specific = scheme === 'tcp' ? undefined : secure ? options.httpsProxy : options.httpProxy;
    const ours = specific ?? this.#general();
    this.#followedNpm = !specific && isNpm(ours);
    if (ours) return this.#followedNpm ? this.#npm().proxyFor(scheme) : ours;
    if (scheme !== 'tcp') {
      const found =
        (secure ? this.#globalAgent('HTTPS_PROXY') : undefined) ?? this.#globalAgent('HTTP_PROXY');
      if (found) return { ...found, globalAgent: true };
    }
    const standard = firstVariable(STANDARD_VARIABLES[scheme]);
    if (!standard && !this.#hasGoneDirect) {
      // dotenv may have set a misspelt variable since we started.
      this.#hasGoneDirect = true;
      reportUnknownVariables();
    }
    return standard;
  }

  /** Every setting that names a proxy, outranked ones too: a client may read any of them for itself. */
  proxySources(): ProxySource[] {
    if (this.#hasStopped) return [];
    const { proxy, httpProxy, httpsProxy } = this.#proxyOptions;
    const expand = (found: ProxySource | undefined): (ProxySource | undefined)[] =>
      isNpm(found) ? this.#npm().proxies() : [found];
    return [
      ...expand(proxy),
      httpProxy,
      httpsProxy,
      ...expand(variable(SETTINGS.proxy.variable)),
      ...PROXY_VARIABLES.map(variable),
      this.#globalAgent('HTTP_PROXY'),
      this.#globalAgent('HTTPS_PROXY'),
      ...proxiesBehindRelay(),
    ].filter((found) => found !== undefined);
  }

  /** The bypass rules that go with the proxy that `proxyFor()` gave last. */
  noProxy(): RankedSetting | undefined {
    const ours = this.#noProxyOption ?? (this.#followedNpm ? this.#npm().noProxy() : undefined);
    if (ours) return ours;
    const found = this.#globalAgent('NO_PROXY');
    return found ? { ...found, globalAgent: true } : (bypassUnderRun() ?? firstVariable(NO_PROXY_VARIABLES));
  }

  /** The login setting; for a file, a function that reads it. Given a proxy, only if it is meant for that one. */
  auth(proxy?: Address): Secret | AuthFunction | undefined {
    const { auth, authFile } = this.#options;
    const found = auth || !authFile ? this.#find('auth') : undefined;
    const file = found ? undefined : (this.#find('authFile') as Found | undefined);
    if (file && this.#isMeantFor('authFile', proxy)) return loadAuthFile().readerOf(file);
    if (!found || !this.#isMeantFor('auth', proxy)) return undefined;
    if (typeof found.value === 'function') return found.value as AuthFunction;
    return loadSecrets().parseCredentials(found.value, found.name);
  }

  /** What to do when `proxy` wants a login and `auth()` has none for it. The sentence has no full stop. */
  missingLoginRemedy(proxy: ProxyServer): string {
    if (this.auth() === undefined || this.auth(proxy) !== undefined) return missingLoginRemedy();
    return 'The login in the environment was kept back, since the environment names another proxy. Give this one a login in its URL or in option "auth"';
  }

  /** The settings that add to the default trust, not yet read. */
  certificateSources(): Found<unknown>[] {
    return [
      this.#find('ca'),
      this.followsNpm() ? this.#npm().certificateSource() : undefined,
      Object.hasOwn(this.#globalAgent, 'certificates') ? this.#globalAgent.certificates?.() : undefined,
    ].filter((found) => found !== undefined);
  }

  addsCertificates(): boolean {
    return this.certificateSources().length > 0;
  }

  /** PEM certificates to add to the default trust. The same array comes back while the settings stand. */
  certificates(): string[] | undefined {
    const sources = this.certificateSources();
    if (sources.length === 0) return undefined;
    const known = this.original.#certificates;
    if (
      known?.sources.length === sources.length &&
      sources.every(({ value }, at) => value === known.sources[at]?.value)
    )
      return known.pem;
    const pem = sources.flatMap(({ name, value }) => SETTINGS.ca.parse(value, name));
    this.original.#certificates = { sources, pem };
    return pem;
  }

  timeout(): number {
    return this.get('timeout') ?? DEFAULT_TIMEOUT_MS;
  }

  sockets(): SocketPolicy {
    return this.get('sockets') ?? 'direct';
  }

  followsNpm(): boolean {
    return isNpm(this.#general());
  }

  /** Whether only options and variables choose the proxy and the bypass rules, and not npm or global-agent's controller. */
  followsVariablesAlone(): boolean {
    return this.#globalAgent === GLOBAL_AGENT_VARIABLES && !this.followsNpm();
  }

  sparesOwnAgents(): boolean {
    const source = this.#globalAgent;
    return source.sparesOwnAgents === true && Object.hasOwn(source, 'sparesOwnAgents');
  }

  /** `proxyHeaders` or `PROXYWIDE_HEADERS`, ready for a request head. Given a proxy, only if meant for that one. */
  headerLines(proxy?: Address): string {
    const found = this.#find('proxyHeaders') as Found | undefined;
    if (!found || !this.#isMeantFor('proxyHeaders', proxy)) return '';
    if (this.#headersOption !== undefined) return this.#headersOption;
    if (this.#headersVariable?.text !== found.value)
      this.#headersVariable = {
        text: found.value,
        lines: loadSecrets().parseHeaderLines(found.value, found.name),
      };
    return this.#headersVariable.lines;
  }

  /** `proxyHeaders`, if it is a function. `headerLines()` is then empty. */
  headersFunction(): ProxyHeadersFunction | undefined {
    const { proxyHeaders } = this.#options;
    return typeof proxyHeaders === 'function' ? proxyHeaders : undefined;
  }

  /** npm's settings. While they cannot be read, a stand-in fails each request. */
  #npm(): Pick<NpmSettings, keyof NpmSettings> {
    try {
      return (this.original.#npmSettings ??= new (loadNpm().NpmSettings)());
    } catch (error) {
      const source = { name: 'npm', value: 'npm', error };
      const none = (): undefined => {};
      return { proxyFor: () => source, proxies: () => [source], noProxy: none, certificateSource: none };
    }
  }

  /** The setting for all traffic. */
  #general(): ProxySource | undefined {
    return this.#proxyOptions.proxy ?? variable(SETTINGS.proxy.variable);
  }

  /** The option, or else its variable, not yet parsed. */
  #find(option: keyof Options): Found<unknown> | undefined {
    const value = this.#options[option];
    if (value !== undefined && value !== '') return { name: `option "${option}"`, value };
    const setting: Setting = SETTINGS[option];
    return setting.variable && this.#variable(setting.variable);
  }

  /** Reads a variable. In a snapshot, a secret follows its variable only while the proxy setting stays the same. */
  #variable(name: string): Found | undefined {
    const now = variable(name);
    const pinned = this.#pinned;
    if (!pinned?.secrets.has(name) || now?.value === pinned.secrets.get(name)?.value) return now;
    const isInForce = (scheme: string): boolean =>
      this.original.proxyFor(scheme as Scheme)?.value === pinned.source.value;
    if (Object.keys(STANDARD_VARIABLES).some(isInForce)) pinned.secrets.set(name, now);
    return pinned.secrets.get(name);
  }

  /** A secret from the environment is not meant for a client's own proxy if the environment names another. */
  #isMeantFor(secret: 'auth' | 'authFile' | 'proxyHeaders', proxy: Address | undefined): boolean {
    const given = this.#clientOptions;
    if (!proxy || !given || given[secret]) return true;
    const source = this.#pinned?.source;
    if (source && !source.name.startsWith('option ')) return true;
    this.#environment ??= new Settings();
    const values = this.#environment.proxySources().map(({ value }) => value);
    return loadSecrets().namesNoOther(values, proxy, source?.value);
  }
}

function isNpm(source: ProxySource | undefined): boolean {
  const value = source?.value;
  return typeof value === 'string' && value.length === 3 && value.toLowerCase() === 'npm';
}

export type GlobalAgentKey = 'HTTP_PROXY' | 'HTTPS_PROXY' | 'NO_PROXY';

/** Reads one of global-agent's three settings, from wherever the program keeps them. */
interface GlobalAgentSource {
  (key: GlobalAgentKey): Found | undefined;
  /** `forceGlobalAgent: false`: a request with an agent of its own is left alone. */
  readonly sparesOwnAgents?: boolean;
  /** What `addCACertificates()` has been given. */
  readonly certificates?: () => Found<unknown> | undefined;
}

/** The key under which the `proxywide/global-agent` entry hands its source to `bootstrap()`. */
export const GLOBAL_AGENT_SOURCE: unique symbol = Symbol.for('proxywide.globalAgentSource');

export function globalAgentVariables(namespace = 'GLOBAL_AGENT_'): GlobalAgentSource {
  const names = {
    HTTP_PROXY: `${namespace}HTTP_PROXY`,
    HTTPS_PROXY: `${namespace}HTTPS_PROXY`,
    NO_PROXY: `${namespace}NO_PROXY`,
  };
  return (key) => variable(names[key]);
}

const GLOBAL_AGENT_VARIABLES = globalAgentVariables();
