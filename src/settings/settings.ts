import { lazy } from '../common/lazy';
import { GLOBAL_AGENT_SOURCE, type GlobalAgentSource, globalAgentVariables } from './global-agent';
import { inheritedOptions } from './inherited';
import type { AuthFunction, Options, ProxyFunction, SocketPolicy } from './options';
import { clean } from './text';
import {
  type Secret,
  parseCredentials,
  parseSocketPolicy,
  parseSwitch,
  parseTimeout,
  renderHeaders,
} from './values';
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
const loadCertificatesModule = lazy(() => require('./certificates') as typeof import('./certificates'));

export interface InternalOptions extends Options {
  [GLOBAL_AGENT_SOURCE]?: GlobalAgentSource;
}

export interface RankedSetting<Value = string> extends Found<Value> {
  /** It came from global-agent's settings, whose bypass rules differ from ours. */
  readonly globalAgent?: boolean;
}

export type ProxySource = RankedSetting<string | ProxyFunction>;

const DEFAULT_TIMEOUT = 30_000;

/**
 * Options and variables, ranked. Variables are live, so each getter reads only those that it needs,
 * when it is asked. A getter throws `ERR_PROXY_CONFIG` if its value cannot be used.
 */
export class Settings {
  #options: Options = inheritedOptions();
  #globalAgent = globalAgentVariables();
  #proxyOptions: Partial<Record<'proxy' | 'httpProxy' | 'httpsProxy', ProxySource>> = {};
  #noProxyOption: Found | undefined;
  #headerLines = '';
  #certificates: { source: unknown; pem: string[] } | undefined;

  constructor(options?: InternalOptions) {
    findMarkedVariables();
    this.configure(options);
  }

  /** Merges options into the present ones; `undefined` removes one. Nothing changes if one is invalid. */
  configure(changes?: InternalOptions): void {
    if (changes !== undefined) loadValidate().validateOptions(changes);
    const merged = Object.entries({ ...this.#options, ...changes }).filter(([, value]) => value != null);
    const options: Options = (this.#options = Object.fromEntries(merged));
    this.#globalAgent = changes?.[GLOBAL_AGENT_SOURCE] ?? this.#globalAgent;
    this.#proxyOptions = {};
    for (const key of ['proxy', 'httpProxy', 'httpsProxy'] as const) {
      const given = options[key] ?? '';
      const value = typeof given === 'function' ? given : clean(String(given));
      if (value !== '') this.#proxyOptions[key] = { name: `option "${key}"`, value };
    }
    const { noProxy, proxyHeaders } = options;
    this.#noProxyOption =
      noProxy === undefined ? undefined : { name: 'noProxy', value: [noProxy].flat().join(',') };
    this.#headerLines = proxyHeaders ? renderHeaders(proxyHeaders, 'option "proxyHeaders"') : '';
  }

  options(): Readonly<Options> {
    return this.#options;
  }

  proxyFor(scheme: Scheme): ProxySource | undefined {
    const options = this.#proxyOptions;
    const secure = scheme === 'https' || scheme === 'wss';
    const specific = scheme === 'tcp' ? undefined : secure ? options.httpsProxy : options.httpProxy;
    const ours = specific ?? options.proxy ?? variable('PROXYWIDE_PROXY');
    if (ours) return ours;
    if (scheme !== 'tcp') {
      const found =
        (secure ? this.#globalAgent('HTTPS_PROXY') : undefined) ?? this.#globalAgent('HTTP_PROXY');
      if (found) return { ...found, globalAgent: true };
    }
    return firstVariable(STANDARD_VARIABLES[scheme]);
  }

  /** Every setting that names a proxy, outranked ones too: a client may read any of them for itself. */
  proxySources(): ProxySource[] {
    const variables = ['PROXYWIDE_PROXY', ...PROXY_VARIABLES].map(variable);
    const globalAgent = [this.#globalAgent('HTTP_PROXY'), this.#globalAgent('HTTPS_PROXY')];
    return [...Object.values(this.#proxyOptions), ...variables, ...globalAgent].filter(
      (found) => found !== undefined,
    );
  }

  noProxy(): RankedSetting | undefined {
    if (this.#noProxyOption) return this.#noProxyOption;
    const found = this.#globalAgent('NO_PROXY');
    return found ? { ...found, globalAgent: true } : firstVariable(NO_PROXY_VARIABLES);
  }

  auth(): Secret | AuthFunction | undefined {
    const { auth } = this.#options;
    return typeof auth === 'function' ? auth : this.#read('auth', 'PROXYWIDE_AUTH', parseCredentials);
  }

  /** PEM certificates to add to the default trust. The same array comes back while the setting stands. */
  certificates(): string[] | undefined {
    return this.#read('ca', 'PROXYWIDE_CA', (source, name) => {
      if (!this.#certificates || this.#certificates.source !== source) {
        const { loadCertificates } = loadCertificatesModule();
        this.#certificates = { source, pem: loadCertificates(source, name) };
      }
      return this.#certificates.pem;
    });
  }

  timeout(): number {
    return this.#read('timeout', 'PROXYWIDE_TIMEOUT', parseTimeout) ?? DEFAULT_TIMEOUT;
  }

  sockets(): SocketPolicy {
    return this.#read('sockets', 'PROXYWIDE_SOCKETS', parseSocketPolicy) ?? 'direct';
  }

  children(): boolean | undefined {
    return this.#read('children', 'PROXYWIDE_CHILDREN', parseSwitch);
  }

  sparesOwnAgents(): boolean {
    return this.#globalAgent.sparesOwnAgents === true;
  }

  /** `proxyHeaders`, ready for a request head. */
  headerLines(): string {
    return this.#headerLines;
  }

  #read<T>(
    option: keyof Options,
    name: string,
    parse: (value: unknown, setting: string) => T,
  ): T | undefined {
    const given = this.#options[option];
    if (given !== undefined && given !== '') return parse(given, `option "${option}"`);
    const found = variable(name);
    return found && parse(found.value, name);
  }
}
