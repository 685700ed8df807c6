import { attempt } from '../common/attempt';
import { warnOnce } from '../common/events';
import { lazyWithPackage } from '../common/packages';
import type { Address } from '../settings/host';
import type { Options } from '../settings/options';
import type { ProxyServer } from '../settings/proxy-server';
import { type InternalOptions, type ProxySource, type RankedSetting, Settings } from '../settings/settings';
import { SETTINGS } from '../settings/table';
import { type Scheme, type Tracked, trackVariables, variable } from '../settings/variables';
import { BypassList, implicitBypass } from './bypass';
import { compile } from './compile';
import { type Decision, type Routing, direct, failing, isDecided, isDirect, snapshots } from './decision';
import { type Target, sameAddress } from './target';

const loadSocks = lazyWithPackage('socks', () => require('socks') as typeof import('socks'));

const UNCONFIGURED: Readonly<Record<string, Decision>> = Object.fromEntries(
  ['http', 'https', 'ws', 'wss', 'tcp'].map((scheme) => [
    scheme,
    { ...direct(`no proxy is set for ${scheme}`), unconfigured: true },
  ]),
);

type BypassRules = { name: string; list: BypassList };

/** The setting that names a scheme's proxy, the bypass rules that go with it, and what they last said. */
interface SchemeRules {
  readonly source: ProxySource | undefined;
  readonly rules: BypassRules | undefined;
  /** Requests come in runs to one host. */
  latest: (Address & { routing: Routing }) | undefined;
}

/** The one place where routes are chosen. Each setting is compiled once, and again when its text changes. */
export class Router {
  readonly settings: Settings;
  readonly #routings = new Map<string, { value: ProxySource['value']; routing: Routing }>();
  readonly #bySchemes = new Map<Scheme, Tracked<SchemeRules>>();
  #tunnel: string | undefined;
  #bypass: (RankedSetting & { list: BypassList }) | undefined;

  constructor(settings: Settings) {
    this.settings = settings;
    this.#loadPackages();
  }

  /** Applies options. Every routing gets a new key, so no pooled connection outlives the change. */
  configure(options: InternalOptions): void {
    this.settings.configure(options);
    this.#routings.clear();
    this.#bySchemes.clear();
    this.#loadPackages();
  }

  /** Never throws: a bad setting gives a routing that fails when it is resolved. */
  routingFor(target: Target): Routing {
    const { scheme, host, port } = target;
    const kept = this.#bySchemes.get(scheme);
    const found = kept?.isCurrent() ? kept.value : this.#readRules(scheme);
    const { latest, source, rules } = found;
    if (latest && latest.host === host && latest.port === port) return latest.routing;
    if (!source) return UNCONFIGURED[scheme] as Decision;
    const routing = bypassBy(rules, target, source.globalAgent) ?? this.routingOf(source);
    found.latest = { host, port, routing };
    return routing;
  }

  /** The same for a client that may have looked the host up by itself: a bypass rule for `name` covers its address. */
  routingByName(target: Target, name: unknown): Routing {
    const isAddress = typeof name === 'string' && /^[\d.]+$|:/.test(target.host);
    const routing = this.routingFor(target);
    const rules = isAddress && !isDirect(routing) ? this.bypassRules() : undefined;
    const entry = rules?.list.match({ host: name as string, port: target.port });
    return entry === undefined ? routing : direct(`${rules?.name} entry "${entry}"`);
  }

  /** The settings that go with a routing, so that a request keeps its login and headers together with its route. */
  settingsOf(routing: Routing): Settings {
    return snapshots.get(routing) ?? this.settings;
  }

  /** The direct decision for an address that the bypass rules cover. */
  bypass(address: Address, proxiesLoopback = false): Decision | undefined {
    return bypassBy(this.bypassRules(), address, proxiesLoopback);
  }

  bypassRules(): BypassRules | undefined {
    const found = this.settings.noProxy();
    if (!found) return undefined;
    if (this.#bypass?.value !== found.value || this.#bypass.name !== found.name) {
      this.#bypass = { ...found, list: new BypassList(found.value, found.globalAgent) };
      for (const entry of this.#bypass.list.unreadable) {
        warnOnce(
          'WARN_PROXY_SETTING',
          `${found.name} entry "${entry}" cannot be read and was skipped. Write a host, an address or a range.`,
        );
      }
    }
    return this.#bypass;
  }

  /** A bare CONNECT or SOCKS request does not say what it will carry, so its port has to. */
  targetOfTunnel({ host, port }: Address): Target {
    const likely = port === 80 ? 'http' : 'https';
    return { scheme: port === 443 || this.settings.proxyFor(likely) ? likely : 'http', host, port };
  }

  /** The proxy at this address, if any setting names it as a first hop. */
  proxyAt(address: Address): ProxyServer | undefined {
    for (const source of this.settings.proxySources()) {
      const routing = this.routingOf(source);
      const route = isDecided(routing)
        ? routing.routes.find(([first]) => first && sameAddress(first, address))
        : undefined;
      if (route) return route[0];
    }
    return undefined;
  }

  /** Loads `socks` if a setting names it. By the first request, `npm ci` or an upgrade may have removed it. */
  #loadPackages(): void {
    const values = this.settings.proxySources().map(({ value }) => (typeof value === 'string' ? value : ''));
    if (values.join().toLowerCase().includes('socks')) attempt(loadSocks);
  }

  /** Reads a scheme's settings, and keeps them for as long as the variables that they came from stay the same. */
  #readRules(scheme: Scheme): SchemeRules {
    const read = trackVariables(() => {
      if (scheme === 'http') this.#followTunnelSetting();
      const source = this.settings.proxyFor(scheme);
      return { source, rules: source && this.bypassRules(), latest: undefined };
    });
    if (this.settings.followsVariablesAlone()) this.#bySchemes.set(scheme, read);
    return read.value;
  }

  /** A connection forwards or tunnels for good, so a change of that gives every routing a new key. */
  #followTunnelSetting(): void {
    const tunnel = variable(SETTINGS.tunnel.variable)?.value ?? '';
    if ((this.#tunnel ?? tunnel) !== tunnel) this.#routings.clear();
    this.#tunnel = tunnel;
  }

  /** The routing that a setting gives, before any bypass rule. */
  routingOf(source: ProxySource): Routing {
    const { name, value, error } = source;
    if (error) return failing(error);
    let compiled = this.#routings.get(name);
    if (compiled?.value !== value) {
      compiled = { value, routing: compile(value, name, this.settings) };
      this.#routings.set(name, compiled);
      snapshots.set(compiled.routing, this.settings.snapshot(source));
    }
    return compiled.routing;
  }
}

function bypassBy(
  rules: BypassRules | undefined,
  address: Address,
  proxiesLoopback?: boolean,
): Decision | undefined {
  const entry = rules?.list.match(address);
  if (rules && entry !== undefined) return direct(`${rules.name} entry "${entry}"`);
  const kind = proxiesLoopback || rules?.list.proxiesLoopback ? undefined : implicitBypass(address);
  return kind === undefined ? undefined : direct(`${kind} address`);
}

let idleRouter: Router | undefined;
let runningRouter: Router | undefined;

/** A router for these options; with none, the running handle's or one that follows the variables. */
export function routerFor(options: Options): Router {
  if (Object.keys(options).length > 0) return new Router(Settings.forClient(options));
  return runningRouter ?? (idleRouter ??= new Router(new Settings()));
}

export function setRunningRouter(router: Router | undefined): void {
  runningRouter = router;
}
