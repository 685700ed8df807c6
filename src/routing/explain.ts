import { Deadline } from '../common/deadline';
import { ProxyError, attempt, forTarget } from '../common/errors';
import { isLookupPending } from '../common/lookup';
import { authority, describeRoute, speaksHttp } from '../settings/host';
import { type Decision, type Explanation, direct, isDecided, undecided } from './decision';
import type { Router } from './router';
import { routingForSocket } from './socket-policy';
import { type Target, targetOfUrl } from './target';

export async function explainWith(router: Router, url: string | URL): Promise<Explanation> {
  const parsed = attempt(() => new URL(url));
  // Node's own error would carry the text, which may hold a password.
  if (!parsed?.hostname) {
    const message = 'The URL is invalid. Write it whole, such as https://example.com/';
    throw Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
  }
  const { routes, reason } = await decisionForUrl(router, parsed);
  const isForwarded = parsed.protocol === 'http:' && routes.some((route) => speaksHttp(route.at(-1)));
  const isTunnelled = isForwarded && router.settings.get('tunnel') === 'always';
  const note = isTunnelled ? ', by CONNECT as PROXYWIDE_TUNNEL=always asks' : '';
  return { routes: routes.map(describeRoute), reason: reason + note };
}

/** The decision for a URL. That of a database is for its driver's own socket, and `tcp:` is for `connect()`. */
export function decisionForUrl(router: Router, url: URL): Promise<Decision> {
  const target = targetOfUrl(url);
  const isDrivers =
    target.scheme === 'tcp' && url.protocol !== 'tcp:' && router.settings.proxySources().length > 0;
  if (!isDrivers) return decisionFor(router, target);
  const leftAlone =
    router.bypass(target) ?? direct('it is not HTTP; PROXYWIDE_SOCKETS=route would tunnel it');
  return decisionFor(router, target, routingForSocket(router, target) ?? leftAlone);
}

/** The decision for a target. Reports nothing and connects to no target. */
export async function decisionFor(
  router: Router,
  target: Target,
  routing = router.routingFor(target),
): Promise<Decision> {
  if (isDecided(routing)) return routing;
  const ms = router.settings.timeout();
  let deadline: Deadline | undefined;
  const late = new Promise<never>((_, reject) => {
    deadline = new Deadline(ms, () => reject(undecided(routing, ms)), isLookupPending);
  });
  try {
    return await Promise.race([routing.resolve(target), late]);
  } catch (error) {
    throw error instanceof ProxyError ? forTarget(error, authority(target)) : error;
  } finally {
    deadline?.clear();
  }
}
