import { BoundedMap } from '../common/bounded-map';
import { ProxyError, configError } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { Config } from '../settings/config';
import { type Address, type Route, parsePlainProxy } from '../settings/host';
import type { ProxyChoice, ProxyFunction } from '../settings/options';
import { loadProxySetting } from '../settings/table';
import type { ProxySource, Scheme } from '../settings/variables';
import { BypassList, implicitBypass } from './bypass';
import {
  type Decision,
  type Resolver,
  type Routing,
  decide,
  direct,
  failing,
  isDecided,
  isDirect,
  newKey,
} from './decision';
import { type Target, isSecure, urlOf } from './target';

const loadSystem = lazy(() => require('./system') as typeof import('./system'));
const loadPac = lazy(() => require('./pac/resolver') as typeof import('./pac/resolver'));

export interface BypassRules {
  readonly name: string;
  readonly list: BypassList;
}

/** The setting that names a scheme's proxy, the bypass rules that go with it, and what they last said. */
interface SchemeRules {
  readonly source: ProxySource | undefined;
  readonly bypass: BypassRules | undefined;
  /** Requests come in runs to one host. */
  latest: (Address & { routing: Routing }) | undefined;
}

/** The routes that one Config gives. The same target always gets the same answer. */
export class Rules {
  readonly config: Config;
  readonly #present: () => Config;
  /** Stands in each key for the login, headers, tunnel mode and trust. */
  readonly #terms: string;
  /** By the name of the setting. A PAC script and the keys of the pools live in `compiled`, so the next Rules take it over. */
  readonly #routings = new Map<
    string,
    { value: ProxySource['value']; compiled: Routing; routing: Routing }
  >();
  readonly #bypassRules = new Map<string, BypassRules>();
  readonly #schemes = new Map<Scheme, SchemeRules>();

  constructor(config: Config, present: () => Config, previous?: Rules) {
    this.config = config;
    this.#present = present;
    this.#terms = previous?.config.connectsAs(config) ? previous.#terms : newKey();
    if (!previous) return;
    for (const source of config.proxySources()) {
      const known = previous.#routings.get(source.name);
      if (known?.value === source.value) this.#adopt(source, known.compiled);
    }
  }

  routingFor(target: Target): Routing {
    const { scheme, host, port } = target;
    const rules = this.#schemes.get(scheme) ?? this.#rulesFor(scheme);
    const { latest, source, bypass } = rules;
    if (latest && latest.host === host && latest.port === port) return latest.routing;
    const routing = source
      ? (bypassBy(bypass, target, source.globalAgent) ?? this.routingOf(source))
      : { ...direct(`no proxy is set for ${scheme}`), unconfigured: true };
    rules.latest = { host, port, routing };
    return routing;
  }

  bypassRules(scheme?: Scheme): BypassRules | undefined {
    const found = this.config.noProxy(scheme);
    if (!found) return undefined;
    const { name, value, globalAgent } = found;
    const known = this.#bypassRules.get(name);
    if (known) return known;
    const rules = { name, list: new BypassList(value, globalAgent) };
    this.#bypassRules.set(name, rules);
    for (const entry of rules.list.unreadable) {
      warnOnce(
        'WARN_PROXY_SETTING',
        `${name} entry "${entry}" cannot be read and was skipped. Write a host, an address or a range.`,
      );
    }
    return rules;
  }

  routingOf(source: ProxySource): Routing {
    const { name, value, error } = source;
    if (error) return failing(error);
    const known = this.#routings.get(name);
    return known?.value === value ? known.routing : this.#adopt(source, compile(value, name, this.#present));
  }

  #adopt({ name, value }: ProxySource, compiled: Routing): Routing {
    const routing = isDecided(compiled)
      ? this.#ownDecision(compiled, name)
      : this.#ownResolver(compiled, name);
    this.#routings.set(name, { value, compiled, routing });
    return routing;
  }

  #rulesFor(scheme: Scheme): SchemeRules {
    const source = this.config.proxyFor(scheme);
    const rules = { source, bypass: source && this.bypassRules(scheme), latest: undefined };
    this.#schemes.set(scheme, rules);
    return rules;
  }

  /** A compiled decision as this Config gives it: with its terms in the key, and the setting's name on each proxy. */
  #ownDecision(decision: Decision, namedBy: string): Decision {
    if (isDirect(decision)) return { ...decision, config: this.config };
    const routes = decision.routes.map((route) => route.map((proxy) => ({ ...proxy, namedBy })));
    return { ...decision, routes, key: decision.key + this.#terms, config: this.config };
  }

  #ownResolver(resolver: Resolver, namedBy: string): Resolver {
    const terms = this.#terms;
    return {
      get key(): string {
        return resolver.key + terms;
      },
      config: this.config,
      perRequest: resolver.perRequest,
      denial: resolver.denial,
      stalled: resolver.stalled,
      resolve: async (target) => this.#ownDecision(await resolver.resolve(target), namedBy),
    };
  }
}

/** The direct decision for an address that the rules cover, or that means this machine. */
export function bypassBy(
  rules: BypassRules | undefined,
  address: Address,
  proxiesLoopback?: boolean,
): Decision | undefined {
  const entry = rules?.list.match(address);
  if (rules && entry !== undefined) return direct(`${rules.name} entry "${entry}"`);
  const kind = proxiesLoopback || rules?.list.proxiesLoopback ? undefined : implicitBypass(address);
  return kind === undefined ? undefined : direct(`${kind} address`);
}

/**
 * Turns the value of a proxy setting into a routing. PAC and OS support load only if it names them. A script outlives
 * the Config that named it, so `settings` gives the present one, by whose trust and timeout it is fetched.
 */
function compile(value: string | ProxyFunction, name: string, settings: () => Config): Routing {
  if (typeof value === 'function') return functionResolver(value, name, settings);
  const plain = parsePlainProxy(value);
  if (plain) return decide([[plain]], name);
  try {
    const setting = loadProxySetting().parseProxySetting(value, name);
    if (setting.kind === 'routes') return decide(setting.routes, name);
    if (setting.kind === 'schemes') return schemeResolver(setting.routes, name);
    if (setting.kind === 'deny') return denying(name);
    const fallback = setting.fallback
      ? compile(setting.fallback, `${name}, in place of its script`, settings)
      : undefined;
    if (setting.kind === 'pac') return loadPac().pacResolver(setting.url, name, settings, fallback);
    return loadSystem().systemResolver(name, settings, fallback);
  } catch (error) {
    return failing(error);
  }
}

function denying(name: string): Resolver {
  const message = `The proxy setting ${name} says deny, which allows only the hosts in NO_PROXY. Add this one there, or to option "noProxy" if that is set.`;
  const denial = new ProxyError('ERR_PROXY_DENIED', message);
  return { ...failing(denial), denial };
}

/** Routes by `http=a:1;https=b:2`. Windows goes direct for a scheme that is left out; here that is an error. */
function schemeResolver(routes: ReadonlyMap<string, Route>, name: string): Resolver {
  const decisions = new Map(
    [...routes].map(([key, route]) => [key, decide([route], `${name} entry ${key}=`)]),
  );
  return {
    key: newKey(),
    async resolve({ scheme }) {
      const key = scheme === 'tcp' || isSecure(scheme) ? 'https' : 'http';
      const own = decisions.get(key);
      const socks = decisions.get('socks');
      const decision = scheme === 'tcp' ? (socks ?? own) : (own ?? socks);
      if (decision) return decision;
      const remedy = `add ${key}=host:port or ${key}=direct, or set HTTP_PROXY and HTTPS_PROXY to one URL each`;
      throw configError(name, `it names no proxy for ${key}; ${remedy}`);
    },
  };
}

function functionResolver(choose: ProxyFunction, name: string, settings: () => Config): Resolver {
  const routings = new BoundedMap<string, Routing>(500);
  return {
    key: newKey(),
    perRequest: true,
    async resolve(target) {
      let choice: ProxyChoice;
      try {
        choice = await choose(new URL(urlOf(target)));
      } catch (cause) {
        const message = `The function in the proxy setting ${name} failed; mend the error given as the cause.`;
        throw new ProxyError('ERR_PROXY_CONFIG', message, { cause });
      }
      const text = String(choice || 'direct');
      const routing = routings.get(text) ?? routings.set(text, compile(text, name, settings));
      return isDecided(routing) ? routing : routing.resolve(target);
    },
  };
}
