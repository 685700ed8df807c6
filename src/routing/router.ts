import { BoundedMap } from '../common/bounded-map';
import { nodesGlobal } from '../common/lazy';
import { RUNNING } from '../common/patch';
import { type Concern, Config, loadValidate, reportUnknownVariables } from '../settings/config';
import type { Address, ProxyServer } from '../settings/host';
import type { Options } from '../settings/options';
import { ownFields, parseSetting } from '../settings/table';
import { GLOBAL_AGENT, type InternalOptions, type ProxySource } from '../settings/variables';
import { type Decision, type Routing, isDecided, isDirect } from './decision';
import { type BypassRules, Rules, bypassBy } from './rules';
import { type Target, sameAddress } from './target';

const shared = nodesGlobal as { [RUNNING]?: { router?(): Pick<Router, 'given'> } };

/** The one place where routes are chosen. It holds the present Config, and makes a new one when a setting changes. */
export class Router {
  /** Called after each `configure()` and each undo. */
  onConfigure: (() => void) | undefined;
  /** The latest layer of each option. The map is replaced and never changed, so a checkpoint can hold it. */
  #layers: ReadonlyMap<PropertyKey, Layer>;
  readonly #follows: boolean;
  /** The options of the running `bootstrap()` that lie beneath its own. */
  #followed: InternalOptions | undefined;
  #rules: Rules;
  #hasGoneDirect = false;

  /** One that `follows` takes the options of whichever `bootstrap()` is running, beneath its own. */
  constructor(config: Config, follows = false) {
    this.#follows = follows;
    this.#layers = layersOf(config.given);
    this.#rules = new Rules(config, () => this.settings);
  }

  /** The present Config. It reads every variable, so it is for a dial or a child, and not for each request. */
  get settings(): Config {
    return this.#present('all').config;
  }

  /** The present options. It reads no variable. */
  get options(): Readonly<InternalOptions> {
    return this.#source().#rules.config.options();
  }

  /** The options that the program has given, without those that a parent handed down. */
  get given(): Readonly<InternalOptions> {
    return this.#rules.config.given;
  }

  /** global-agent's `forceGlobalAgent: false`. It does not hold for our own agents, which exist to route. */
  get sparesOwnAgents(): boolean {
    return !this.#follows && this.#rules.config.given[GLOBAL_AGENT]?.sparesOwnAgents === true;
  }

  /**
   * Merges options into the present ones, and returns the undo of just that. `undefined` removes one, and nothing
   * changes if one is invalid. Every routing gets a new key, so no pooled connection outlives the change.
   */
  configure(changes: InternalOptions = {}): () => void {
    const added = layersOf(loadValidate().checkedOptions(changes));
    const steps = [...added].map(([name, layer]) => ({ layer, before: inForce(this.#layers.get(name)) }));
    this.#layers = new Map([...this.#layers, ...added]);
    this.#announceOptions();
    return () => {
      if (steps.length === 0) return;
      for (const { layer, before } of steps.splice(0))
        Object.assign(layer, { value: undefined, isUndone: true, beneath: inForce(before) });
      this.#announceOptions();
    };
  }

  /** Returns the way back to the present options, less those that are undone meanwhile. */
  checkpoint(): () => void {
    const saved = this.#layers;
    return () => {
      if (this.#layers === saved) return;
      this.#layers = saved;
      this.#announceOptions();
    };
  }

  /** Never throws: a bad setting gives a routing that fails when it is resolved. */
  routingFor(target: Target): Routing {
    const routing = this.#present(target.scheme).routingFor(target);
    if (!this.#hasGoneDirect && (routing as Decision).unconfigured) {
      // dotenv may have set a misspelt variable since we started.
      this.#hasGoneDirect = true;
      reportUnknownVariables();
    }
    return routing;
  }

  /** The same for a client that may have looked the host up by itself: a bypass rule for `name` covers its address. */
  routingByName(target: Target, name: unknown): Routing {
    const isAddress = typeof name === 'string' && /^[\d.]+$|:/.test(target.host);
    const routing = this.routingFor(target);
    if (!isAddress || isDirect(routing)) return routing;
    const rules = this.#source().#rules.bypassRules(target.scheme);
    return bypassBy(rules, { host: name, port: target.port }, true) ?? routing;
  }

  /**
   * The Config for a routing's dial. A request holds the one under which it began. `routingFor()` reads only some of
   * the variables, so the others are taken as they now stand, unless the options or a proxy setting have changed too.
   */
  settingsOf(routing: Routing): Config {
    const present = this.settings;
    const began = Object.hasOwn(routing, 'config') ? routing.config : undefined;
    return !began || began === present || began.routesAs(present) ? present : began;
  }

  /** The direct decision for an address that the bypass rules cover. */
  bypass(address: Address, proxiesLoopback = false): Decision | undefined {
    return bypassBy(this.bypassRules(), address, proxiesLoopback);
  }

  /** Whether the settings send loopback to the proxy, which other tools' bypass lists must then leave out. */
  proxiesLoopback(): boolean {
    return !this.bypass({ host: '127.0.0.1', port: 0 }, this.settings.proxyFor('https')?.globalAgent);
  }

  bypassRules(): BypassRules | undefined {
    return this.#present('proxies').bypassRules();
  }

  /** A bare CONNECT or SOCKS request does not say what it will carry, so its port has to. */
  targetOfTunnel({ host, port }: Address): Target {
    const likely = port === 80 ? 'http' : 'https';
    return { scheme: port === 443 || this.settings.proxyFor(likely) ? likely : 'http', host, port };
  }

  /** The proxy at this address, if any setting names it as a first hop. */
  proxyAt(address: Address): ProxyServer | undefined {
    const rules = this.#present('proxies');
    for (const source of rules.config.proxySources()) {
      const routing = rules.routingOf(source);
      const route =
        isDecided(routing) && routing.routes.find(([first]) => first && sameAddress(first, address));
      if (route) return route[0];
    }
    return undefined;
  }

  /** The routing that a setting gives, before any bypass rule. */
  routingOf(source: ProxySource): Routing {
    return this.#present('all').routingOf(source);
  }

  /** The rules, made anew if a variable that bears on `concern` has changed. */
  #present(concern: Concern): Rules {
    const source = this.#source();
    const { config } = source.#rules;
    if (!config.isCurrent(concern)) source.#renew(config.given);
    return source.#rules;
  }

  /** The router whose rules hold. One with no options of its own shares all that the running one has learnt. */
  #source(): Router {
    if (!this.#follows) return this;
    // It may be the router of another copy of the package.
    const running = shared[RUNNING]?.router?.();
    if (running instanceof Router && this.#layers.size === 0) return running;
    if (running?.given !== this.#followed) {
      this.#followed = running?.given;
      this.#renew(this.#givenOptions());
    }
    return this;
  }

  #givenOptions(): InternalOptions {
    const own = ownFields<InternalOptions>({});
    for (const [name, latest] of this.#layers) {
      const layer = inForce(latest);
      if (layer) Reflect.set(own, name, layer.value);
    }
    // `auth` outranks `authFile` only among the options of one call.
    return { ...this.#followed, ...(this.#followed && own.authFile ? { auth: undefined } : {}), ...own };
  }

  #announceOptions(): void {
    this.#renew(this.#givenOptions());
    this.onConfigure?.();
  }

  #renew(given: InternalOptions): void {
    const config = new Config(given, this.#rules.config.original);
    this.#rules = new Rules(config, () => this.settings, this.#rules);
  }
}

const clients = new BoundedMap<string, Router>(20);

/**
 * The router of an agent, a dispatcher or a call of `connect()`. With no proxy of its own it follows the running
 * `bootstrap()`. Equal options give the same router, and so share a PAC script and what is known of each proxy.
 */
export function routerFor(options: Options): Router {
  const hasOptions = Object.keys(options).length > 0;
  const given = hasOptions ? loadValidate().checkedOptions(loadValidate().withoutUnset(options)) : undefined;
  // A file of certificates may have been replaced since.
  const ca = given?.ca && parseSetting('ca', { name: 'option "ca"', value: given.ca });
  const key = keyOf({ ...given, ca });
  const follows = !given?.proxy && !given?.httpProxy && !given?.httpsProxy;
  return clients.get(key) ?? clients.set(key, new Router(new Config(given), follows));
}

const identities = new WeakMap<object, number>();
let identified = 0;

/** Text that is the same for equal options. A function or an instance of a class equals only itself. */
function keyOf(options: Options): string {
  return JSON.stringify(
    Object.entries(options).sort(([a], [b]) => (a < b ? -1 : 1)),
    (_, value: unknown) => {
      if (typeof value === 'number' || typeof value === 'bigint') return { number: String(value) };
      if (Object(value) !== value || Array.isArray(value)) return value;
      const prototype: unknown = Object.getPrototypeOf(value);
      if (prototype === null || (typeof value === 'object' && Object.getPrototypeOf(prototype) === null))
        return value;
      if (!identities.has(value as object)) identities.set(value as object, ++identified);
      return { identity: String(identities.get(value as object)) };
    },
  );
}

/** The value that one call of `configure()` has given an option. Calls can be undone in any order. */
interface Layer {
  value: unknown;
  isUndone: boolean;
  /** Set when that call is undone. Until then only its undo knows it, so a call that nobody can undo leaves no trace. */
  beneath: Layer | undefined;
}

function layersOf(options: InternalOptions): Map<PropertyKey, Layer> {
  const layerOf = (name: PropertyKey): Layer => ({
    value: Reflect.get(options, name),
    isUndone: false,
    beneath: undefined,
  });
  return new Map(Reflect.ownKeys(options).map((name) => [name, layerOf(name)]));
}

function inForce(top: Layer | undefined): Layer | undefined {
  let layer = top;
  while (layer?.isUndone) layer = layer.beneath;
  return layer;
}
