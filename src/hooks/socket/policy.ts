import { ProxyError } from '../../errors';
import { type Plan, failing, isDecided, isDirect, newKey } from '../../routing/decision';
import type { Router } from '../../routing/router';
import type { Target } from '../../routing/target';
import { authority } from '../../settings/host';

/** The plan for TCP that is not HTTP, by the `sockets` setting. Undefined leaves the connection alone. */
export function planForSocket(router: Router, target: Target): Plan | undefined {
  let policy;
  try {
    policy = router.settings.sockets();
  } catch (error) {
    return router.bypass(target) ? undefined : failing(error);
  }
  if (policy === 'direct' || router.proxyAt(target)) return undefined;
  const plan = router.plan(target);
  if (policy === 'route') return plan;

  if (isDecided(plan) && plan.unconfigured) {
    const hasNoProxy = router.settings.proxySources().length === 0;
    return hasNoProxy || router.bypass(target) ? undefined : failing(denied(target));
  }
  if (isDecided(plan)) return isDirect(plan) ? plan : failing(denied(target));
  return {
    key: newKey(),
    async resolve() {
      const decision = await plan.resolve(target);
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
  return new ProxyError('ERR_PROXY_DENIED', message, { target: where });
}
