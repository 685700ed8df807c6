import { Deadline } from '../common/deadline';
import { ProxyError, forTarget } from '../common/errors';
import { isLookupPending } from '../common/lookup';
import { authority } from '../settings/host';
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
  return toExplanation(await decisionFor(router, targetOfUrl(parseTargetUrl(url))));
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
