import { ProxyError } from '../common/errors';
import { authority } from '../settings/host';
import { type Routing, failing, isDecided, isDirect, newKey } from './decision';
import type { Router } from './router';
import type { Target } from './target';

/**
 * The routing for TCP that is not HTTP, by the `sockets` setting. Undefined leaves the connection alone. Where the
 * client dials an address that it has looked up, the rules also meet the `name`, and a script is asked for that.
 */
export function routingForSocket(router: Router, target: Target, name?: string): Routing | undefined {
  if (name === undefined || router.bypass(target) || router.proxyAt(target)) return byPolicy(router, target);
  const named = { ...target, host: name };
  const routing = byPolicy(router, named);
  if (!routing || isDecided(routing)) return routing;
  return { ...routing, resolve: () => routing.resolve(named) };
}

function byPolicy(router: Router, target: Target): Routing | undefined {
  let policy;
  try {
    policy = router.settings.sockets();
  } catch (error) {
    return router.bypass(target) ? undefined : failing(error);
  }
  if (policy === 'direct' || router.proxyAt(target)) return undefined;
  const routing = router.routingFor(target);
  if (policy === 'route') return routing;

  if (isDecided(routing) && routing.unconfigured) {
    const hasNoProxy = router.settings.proxySources().length === 0;
    return hasNoProxy || router.bypass(target) ? undefined : failing(denied(target));
  }
  if (isDecided(routing)) return isDirect(routing) ? routing : failing(denied(target));
  return {
    key: newKey(),
    async resolve() {
      const decision = await routing.resolve(target);
      if (isDirect(decision)) return decision;
      throw denied(target);
    },
  };
}

function denied(target: Target): ProxyError {
  const where = authority(target);
  const message =
    `The connection to ${where} is not HTTP and would pass the proxy by, which PROXYWIDE_SOCKETS=deny forbids. ` +
    'Add the host to NO_PROXY, or set PROXYWIDE_SOCKETS=route to tunnel it.';
  return new ProxyError('ERR_PROXY_DENIED', message, { target: where, setting: 'sockets' });
}
