import { warnOnce } from '../common/events';
import type { ProxyServer } from '../settings/proxy-url';
import type { Settings } from '../settings/settings';
import { readSystemProxy } from '../settings/system/read';
import { type SystemProxy, hasManualProxy } from '../settings/system/system-proxy';
import { PROXY_VARIABLES, type Scheme, firstVariable } from '../settings/variables';
import { type Decision, type Routing, type Resolver, decide, direct, isDecided } from './decision';
import { Refreshed } from './refreshed';
import { SystemExceptions } from './system-exceptions';
import { chooseScript } from './system-script';
import type { Target } from './target';

const LIFETIME = 60_000;

/** Makes the routing of the PAC script at a URL. */
type ScriptRouting = (url: string, reason: string) => Routing;

interface Compiled {
  readonly fingerprint: string;
  /** The URL of the PAC script in use. */
  readonly script: string | undefined;
  routingFor(target: Target): Routing;
}

/** Routes by the operating system's proxy settings. */
export class SystemResolver implements Resolver {
  readonly #name: string;
  readonly #reason: string;
  readonly #settings: Settings;
  readonly #scriptAt: ScriptRouting;
  readonly #compiled = new Refreshed<Compiled>(async (previous) => ({
    value: await this.#load(previous),
    lifetime: LIFETIME,
  }));

  constructor(name: string, settings: Settings, scriptAt: ScriptRouting) {
    this.#scriptAt = scriptAt;
    this.#name = name;
    this.#reason = `${name}: system settings`;
    this.#settings = settings;
  }

  get key(): string {
    return this.#compiled.key;
  }

  async resolve(target: Target): Promise<Decision> {
    const routing = (await this.#compiled.get()).routingFor(target);
    return isDecided(routing) ? routing : routing.resolve(target);
  }

  /** A script that was found stays while the settings do. One that was not is looked for again. */
  async #load(previous: Compiled | undefined): Promise<Compiled> {
    const system = await readSystemProxy();
    const logins = [system.http, system.https, system.socks].map((proxy) => proxy?.login?.basic());
    const fingerprint = JSON.stringify([system, logins]);
    const same = previous?.fingerprint === fingerprint ? previous : undefined;
    const script = same?.script ?? (await chooseScript(system, this.#settings));
    if (same && same.script === script) return same;
    if (script === undefined) return { fingerprint, script, routingFor: this.#manual(system) };
    const routing = this.#scriptAt(script, this.#reason);
    return { fingerprint, script, routingFor: () => routing };
  }

  #manual(system: SystemProxy): Compiled['routingFor'] {
    if (!hasManualProxy(system)) this.#warnOfDirect(system);
    const { http, https, socks, reversed } = system;
    const through = (proxy: ProxyServer | undefined): Decision =>
      proxy ? decide([[proxy]], this.#reason) : direct(`${this.#reason} name no proxy`);
    // As in a browser, a WebSocket takes any proxy that there is.
    const decisions: Record<Scheme, Decision> = {
      http: through(http ?? socks),
      https: through(https ?? socks),
      ws: through(http ?? socks ?? https),
      wss: through(https ?? socks ?? http),
      tcp: through(socks ?? https),
    };
    const exceptions = new SystemExceptions(system.system, system.bypass);
    return (target) => {
      const entry = exceptions.match(target);
      if (reversed)
        return entry
          ? decisions[target.scheme]
          : direct(`${this.#reason} use the proxy for other hosts only`);
      return entry ? direct(`${this.#reason}, exception "${entry}"`) : decisions[target.scheme];
    };
  }

  #warnOfDirect({ system, discover }: SystemProxy): void {
    const outranked = firstVariable(PROXY_VARIABLES);
    if (discover)
      warnOnce(
        `${system} is set to discover its proxy, but http://wpad/wpad.dat gave no script, so requests go direct. ` +
          `If DHCP names one on this network, put its URL in ${this.#name}.`,
      );
    if (outranked && !/^system$/i.test(outranked.value))
      warnOnce(
        `The system settings name no proxy, so requests go direct. To use ${outranked.name}, unset ${this.#name}.`,
      );
  }
}
