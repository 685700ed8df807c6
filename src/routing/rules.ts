import { warnOnce } from '../common/events';
import type { Config } from '../settings/config';
import type { Address } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-server';
import type { ProxySource, Scheme } from '../settings/variables';
import { BypassList, implicitBypass } from './bypass';
import { compile } from './compile';
import {
  type Decision,
  type Resolver,
  type Routing,
  direct,
  failing,
  isDecided,
  isDirect,
  newKey,
} from './decision';
import { type Target, sameAddress } from './target';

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
  /** By the name of the setting. A PAC script and the keys of the pools live here, so the next Rules take them over. */
  readonly #compiled = new Map<string, { value: ProxySource['value']; routing: Routing }>();
  readonly #routings = new Map<string, Routing>();
  readonly #bypassRules = new Map<string, BypassRules>();
  readonly #schemes = new Map<Scheme, SchemeRules>();

  constructor(config: Config, present: () => Config, previous?: Rules) {
    this.config = config;
    this.#present = present;
    this.#terms = previous?.config.connectsAs(config) ? previous.#terms : newKey();
    if (!previous) return;
    for (const { name, value } of config.proxySources()) {
      const compiled = previous.#compiled.get(name);
      if (compiled?.value === value) this.#compiled.set(name, compiled);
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

  proxyAt(address: Address): ProxyServer | undefined {
    for (const source of this.config.proxySources()) {
      const routing = this.routingOf(source);
      const route = isDecided(routing)
        ? routing.routes.find(([first]) => first && sameAddress(first, address))
        : undefined;
      if (route) return route[0];
    }
    return undefined;
  }

  routingOf({ name, value, error }: ProxySource): Routing {
    if (error) return failing(error);
    let compiled = this.#compiled.get(name);
    if (compiled?.value !== value) {
      compiled = { value, routing: compile(value, name, this.#present) };
      this.#compiled.set(name, compiled);
      this.#routings.delete(name);
    }
    const { routing } = compiled;
    if (!this.#routings.has(name))
      this.#routings.set(
        name,
        isDecided(routing) ? this.#ownDecision(routing, name) : this.#ownResolver(routing, name),
      );
    return this.#routings.get(name) as Routing;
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
      stalled: resolver.stalled?.bind(resolver),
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
