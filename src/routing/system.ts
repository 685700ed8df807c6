import { warnOnce } from '../common/events';
import { parsePacUrl } from '../settings/proxy-setting';
import type { ProxyServer } from '../settings/proxy-url';
import type { Settings } from '../settings/settings';
import { readSystemProxy } from '../settings/system/read';
import { SYSTEM_SETTING, type SystemProxy } from '../settings/system/system-proxy';
import { PROXY_VARIABLES, firstVariable } from '../settings/variables';
import { BypassList } from './bypass';
import { compile } from './compile';
import { type Decision, type Routing, type Resolver, decide, direct, isDecided } from './decision';
import { Refreshed } from './refreshed';
import { type Target, isSecure } from './target';

const LIFETIME = 60_000;

interface Compiled {
  fingerprint: string;
  bypass: BypassList;
  routings: Record<'http' | 'https' | 'tcp', Routing>;
}

/** Routes by the operating system's proxy settings. */
export class SystemResolver implements Resolver {
  readonly #name: string;
  readonly #reason: string;
  readonly #compiled: Refreshed<Compiled>;
  #pac: Routing | undefined;

  constructor(name: string, settings: Settings) {
    this.#name = name;
    this.#reason = `${name}: system settings`;
    this.#compiled = new Refreshed(async (previous) => {
      const system = await readSystemProxy();
      const fingerprint = JSON.stringify([system, system.http?.login?.basic()]);
      if (previous?.fingerprint === fingerprint) return { value: previous, lifetime: LIFETIME };
      const bypass = new BypassList(system.bypass.join(','));
      return {
        value: { fingerprint, bypass, routings: this.#routings(system, settings) },
        lifetime: LIFETIME,
      };
    });
  }

  get key(): string {
    return this.#compiled.key;
  }

  async resolve(target: Target): Promise<Decision> {
    const { bypass, routings } = await this.#compiled.get();
    const entry = this.#pac ? undefined : bypass.match(target);
    if (entry !== undefined) return direct(`${this.#reason}, exception "${entry}"`);
    const routing = routings[target.scheme === 'tcp' ? 'tcp' : isSecure(target.scheme) ? 'https' : 'http'];
    return isDecided(routing) ? routing : routing.resolve(target);
  }

  #routings(system: SystemProxy, settings: Settings): Compiled['routings'] {
    const url = system.pac && parsePacUrl(system.pac, SYSTEM_SETTING);
    this.#pac = url ? compile(`pac+${url}`, this.#reason, settings) : undefined;
    const outranked = firstVariable(PROXY_VARIABLES);
    if (
      !(url ?? system.http ?? system.https ?? system.socks) &&
      outranked &&
      !/^system$/i.test(outranked.value)
    )
      warnOnce(
        `The system settings name no proxy, so requests go direct. To use ${outranked.name}, unset ${this.#name}.`,
      );
    const through = (proxy: ProxyServer | undefined): Routing =>
      this.#pac ?? (proxy ? decide([[proxy]], this.#reason) : direct(`${this.#reason} name no proxy`));
    return {
      http: through(system.http ?? system.socks),
      https: through(system.https ?? system.socks),
      tcp: through(system.socks ?? system.https),
    };
  }
}
