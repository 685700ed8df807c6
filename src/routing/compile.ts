import { BoundedMap } from '../bounded-map';
import { ProxyError } from '../errors';
import type { ProxyChoice, ProxyFunction } from '../settings/options';
import { parseProxySetting } from '../settings/proxy-setting';
import type { Settings } from '../settings/settings';
import { type Plan, type Resolver, decide, failing, isDecided, newKey } from './decision';
import { urlOf } from './target';

/** Turns the value of a proxy setting into a plan. PAC and OS support load only if it names them. */
export function compile(value: string | ProxyFunction, name: string, settings: Settings): Plan {
  if (typeof value === 'function') return functionResolver(value, name, settings);
  try {
    const setting = parseProxySetting(value, name);
    switch (setting.kind) {
      case 'routes':
        return decide(setting.routes, name);
      case 'pac': {
        const { PacResolver } = require('./pac/resolver') as typeof import('./pac/resolver');
        return new PacResolver(setting.url, name, settings);
      }
      case 'system':
        return new (require('./system') as typeof import('./system')).SystemResolver(name, settings);
    }
  } catch (error) {
    return failing(error);
  }
}

function functionResolver(choose: ProxyFunction, name: string, settings: Settings): Resolver {
  const plans = new BoundedMap<string, Plan>(500);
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
      const plan = plans.get(text) ?? plans.set(text, compile(text, name, settings));
      return isDecided(plan) ? plan : plan.resolve(target);
    },
  };
}
