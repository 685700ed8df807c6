import { BoundedMap } from '../common/bounded-map';
import { nodesGlobal } from '../common/lazy';
import { type Concern, Config, loadValidate, reportUnknownVariables } from '../settings/config';
import type { Address } from '../settings/host';
import { GLOBAL_AGENT, type InternalOptions, type Options } from '../settings/options';
import type { ProxyServer } from '../settings/proxy-server';
import { ownFields, parseSetting } from '../settings/table';
import type { ProxySource } from '../settings/variables';
import { type Decision, type Routing, direct, isDirect } from './decision';
import { type BypassRules, Rules, bypassBy } from './rules';
import type { Target } from './target';

/** Under it, every copy of the package finds a function that gives the options of the running `bootstrap()`. */
const RUNNING_OPTIONS = Symbol.for('proxywide.options');
const shared = nodesGlobal as { [RUNNING_OPTIONS]?: () => InternalOptions };

let running: Router | undefined;

/** The one place where routes are chosen. It holds the present Config, and makes a new one when a setting changes. */
export class Router {
  readonly #history = new OptionHistory();
  readonly #listeners: (() => void)[] = [];
  readonly #follows: boolean;
  /** The options of the running `bootstrap()` that lie beneath its own. */
  #followed: InternalOptions | undefined;
  #rules: Rules;
  #hasGoneDirect = false;

  /** One that `follows` takes the options of whichever `bootstrap()` is running, beneath its own. */
  constructor(config: Config, follows = false) {
    this.#follows = follows;
    this.#history.apply(config.given);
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

  /** global-agent's `forceGlobalAgent: false`. It does not hold for our own agents, which exist to route. */
  get sparesOwnAgents(): boolean {
    return !this.#follows && this.options[GLOBAL_AGENT]?.sparesOwnAgents === true;
  }

  /**
   * Merges options into the present ones, and returns the undo of just that. `undefined` removes one, and nothing
   * changes if one is invalid. Every routing gets a new key, so no pooled connection outlives the change.
   */
  configure(changes: InternalOptions = {}): () => void {
    let undo: (() => void) | undefined = this.#history.apply(loadValidate().checkedOptions(changes));
    this.#announceOptions();
    return () => {
      if (!undo) return;
      undo();
      undo = undefined;
      this.#announceOptions();
    };
  }

  /** Returns the way back to the present options, less those that are undone meanwhile. */
  checkpoint(): () => void {
    const restore = this.#history.checkpoint();
    return () => {
      if (restore()) this.#announceOptions();
    };
  }

  /** Has `listener` called after each `configure()` and each undo. */
  onConfigure(listener: () => void): void {
    this.#listeners.push(listener);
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
    const rules =
      isAddress && !isDirect(routing) ? this.#source().#rules.bypassRules(target.scheme) : undefined;
    const entry = rules?.list.match({ host: name as string, port: target.port });
    return entry === undefined ? routing : direct(`${rules?.name} entry "${entry}"`);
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
    return this.#present('proxies').proxyAt(address);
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
    if (running && this.#history.isEmpty()) return running;
    const followed = running ? running.#rules.config.given : shared[RUNNING_OPTIONS]?.();
    if (followed !== this.#followed) {
      this.#followed = followed;
      this.#renew(this.#givenOptions());
    }
    return this;
  }

  #givenOptions(): InternalOptions {
    const own = ownFields(this.#history.options());
    // `auth` outranks `authFile` only among the options of one call.
    return { ...this.#followed, ...(this.#followed && own.authFile ? { auth: undefined } : {}), ...own };
  }

  #announceOptions(): void {
    this.#renew(this.#givenOptions());
    for (const listener of this.#listeners) listener();
  }

  #renew(given: InternalOptions): void {
    const config = new Config(given, this.#rules.config.original);
    this.#rules = new Rules(config, () => this.settings, this.#rules);
  }

  /** Makes a router the one that those of `routerFor()` follow, or none. */
  static setRunning(router: Router | undefined): void {
    running = router;
    if (!router) return void Reflect.deleteProperty(shared, RUNNING_OPTIONS);
    const descriptor = { __proto__: null, value: () => router.#rules.config.given, configurable: true };
    Reflect.defineProperty(shared, RUNNING_OPTIONS, descriptor);
  }
}

export function setRunningRouter(router: Router | undefined): void {
  Router.setRunning(router);
}

const clients = new BoundedMap<string, Router>(20);

/**
 * The router of an agent, a dispatcher or a call of `connect()`. With no proxy of its own it follows the running
 * `bootstrap()`. Equal options give the same router, and so share a PAC script and what is known of each proxy.
 */
export function routerFor(options: Options): Router {
  const hasOptions = Object.keys(options).length > 0;
  const given = hasOptions
    ? loadValidate().checkedOptions(loadValidate().withoutUnset(options))
    : ownFields<Options>({});
  // A file of certificates may have been replaced since.
  const key = keyOf({
    ...given,
    ca: given.ca && parseSetting('ca', { name: 'option "ca"', value: given.ca }),
  });
  const follows = !given.proxy && !given.httpProxy && !given.httpsProxy;
  return (
    clients.get(key) ?? clients.set(key, new Router(new Config(hasOptions ? given : undefined), follows))
  );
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

/** The value that one call has given an option. */
interface Layer {
  value: unknown;
  isUndone: boolean;
  /** Set when that call is undone. Until then only its undo knows it, so a call that nobody can undo leaves no trace. */
  beneath: Layer | undefined;
}

/** The options in force, after calls of `configure()` that can each be undone, in any order. */
class OptionHistory {
  #top = new Map<PropertyKey, Layer>();

  options(): InternalOptions {
    return Object.fromEntries([...this.#top].map(([name, { value }]) => [name, value]));
  }

  isEmpty(): boolean {
    return this.#top.size === 0;
  }

  /** Returns the way back to the present options, which tells whether that has changed any. */
  checkpoint(): () => boolean {
    const saved = [...this.#top];
    return () => {
      const present = this.#top;
      this.#top = new Map();
      for (const [name, layer] of saved) {
        const top = inForce(layer);
        if (top) this.#top.set(name, top);
      }
      return (
        present.size !== this.#top.size || [...present].some(([name, layer]) => this.#top.get(name) !== layer)
      );
    };
  }

  /** Makes the changes, and returns their undo. That leaves what later calls have set, and keeps no value. */
  apply(changes: InternalOptions): () => void {
    const steps = Reflect.ownKeys(changes).map((name) => {
      const layer: Layer = { value: Reflect.get(changes, name), isUndone: false, beneath: undefined };
      const before = this.#top.get(name);
      this.#top.set(name, layer);
      return { name, layer, before };
    });
    return () => {
      for (const { name, layer, before } of steps.splice(0)) {
        Object.assign(layer, { value: undefined, isUndone: true, beneath: inForce(before) });
        const top = inForce(this.#top.get(name));
        if (top) this.#top.set(name, top);
        else this.#top.delete(name);
      }
    };
  }
}

function inForce(top: Layer | undefined): Layer | undefined {
  let layer = top;
  while (layer?.isUndone) layer = layer.beneath;
  return layer;
}
