import { BoundedMap } from '../common/bounded-map';
import { ProxyError, configError } from '../common/errors';
import { lazy } from '../common/lazy';
import type { ProxyChoice, ProxyFunction } from '../settings/options';
import { type Route, parsePlainProxy } from '../settings/proxy-server';
import type { Settings } from '../settings/settings';
import { loadProxySetting } from '../settings/table';
import { type Resolver, type Routing, decide, failing, isDecided, newKey } from './decision';
import { isSecure, urlOf } from './target';

const loadSystem = lazy(() => require('./system') as typeof import('./system'));
const loadResolver = lazy(() => require('./pac/resolver') as typeof import('./pac/resolver'));

/**
 * Turns the value of a proxy setting into a routing. PAC and OS support load only if it names them. A script outlives
 * the Config that named it, so `settings` gives the present one, by whose trust and timeout it is fetched.
 */
export function compile(value: string | ProxyFunction, name: string, settings: () => Settings): Routing {
  if (typeof value === 'function') return functionResolver(value, name, settings);
  const plain = parsePlainProxy(value);
  if (plain) return decide([[plain]], name);
  try {
    const setting = loadProxySetting().parseProxySetting(value, name);
    switch (setting.kind) {
      case 'routes':
        return decide(setting.routes, name);
      case 'schemes':
        return schemeResolver(setting.routes, name);
      case 'deny': {
        const denial = denied(name);
        return { ...failing(denial), denial };
      }
      default: {
        const fallback = setting.fallback
          ? compile(setting.fallback, `${name}, in place of its script`, settings)
          : undefined;
        if (setting.kind === 'pac')
          return new (loadResolver().PacResolver)(setting.url, name, settings, fallback);
        const scriptAt = (url: string, reason: string, isDiscovered: boolean): Routing =>
          new (loadResolver().PacResolver)(url, reason, settings, fallback, isDiscovered);
        return new (loadSystem().SystemResolver)(name, settings, scriptAt, fallback);
      }
    }
  } catch (error) {
    return failing(error);
  }
}

function denied(name: string): ProxyError {
  const message = `The proxy setting ${name} says deny, which allows only the hosts in NO_PROXY. Add this one there, or to option "noProxy" if that is set.`;
  return new ProxyError('ERR_PROXY_DENIED', message);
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

function functionResolver(choose: ProxyFunction, name: string, settings: () => Settings): Resolver {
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
