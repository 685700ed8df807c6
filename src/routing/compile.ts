import { BoundedMap } from '../common/bounded-map';
import { ProxyError } from '../common/errors';
import { lazy } from '../common/lazy';
import type { ProxyChoice, ProxyFunction } from '../settings/options';
import { parseProxySetting } from '../settings/proxy-setting';
import type { Settings } from '../settings/settings';
import { type Routing, type Resolver, decide, failing, isDecided, newKey } from './decision';
import { urlOf } from './target';

const loadSystem = lazy(() => require('./system') as typeof import('./system'));
const loadResolver = lazy(() => require('./pac/resolver') as typeof import('./pac/resolver'));

/** Turns the value of a proxy setting into a routing. PAC and OS support load only if it names them. */
export function compile(value: string | ProxyFunction, name: string, settings: Settings): Routing {
  if (typeof value === 'function') return functionResolver(value, name, settings);
  try {
    const setting = parseProxySetting(value, name);
    switch (setting.kind) {
      case 'routes':
        return decide(setting.routes, name);
      case 'pac': {
        const { PacResolver } = loadResolver();
        return new PacResolver(setting.url, name, settings);
      }
      case 'system':
        return new (loadSystem().SystemResolver)(name, settings);
    }
  } catch (error) {
    return failing(error);
  }
}

function functionResolver(choose: ProxyFunction, name: string, settings: Settings): Resolver {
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
