import { Deadline } from '../common/deadline';
import { ProxyError, forTarget } from '../common/errors';
import { isLookupPending } from '../common/lookup';
import { authority } from '../settings/host';
import { speaksHttp } from '../settings/proxy-server';
import { type Decision, type Explanation, isDecided, toExplanation, undecided } from './decision';
import type { Router } from './router';
import { type Target, targetOfUrl } from './target';

function parseTargetUrl(url: string | URL): URL {
  // Node's own error would carry the text, which may hold a password.
  if (!URL.canParse(String(url)) || new URL(url).hostname === '') {
    const message = 'The URL is invalid. Write it whole, such as https://example.com/';
    throw Object.assign(new TypeError(message), { code: 'ERR_INVALID_URL' });
  }
  return new URL(url);
}

export async function explainWith(router: Router, url: string | URL): Promise<Explanation> {
  const target = targetOfUrl(parseTargetUrl(url));
  const decision = await decisionFor(router, target);
  const { routes, reason } = toExplanation(decision);
  const isForwarded = target.scheme === 'http' && decision.routes.some((route) => speaksHttp(route.at(-1)));
  const isTunnelled = isForwarded && router.settings.get('tunnel') === 'always';
  return { routes, reason: isTunnelled ? `${reason}, by CONNECT as PROXYWIDE_TUNNEL=always asks` : reason };
}

/** The decision for a target. Reports nothing and connects to no target. */
export async function decisionFor(router: Router, target: Target): Promise<Decision> {
  const routing = router.routingFor(target);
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
