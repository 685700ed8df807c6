// A body that is too big to keep can be sent only once, so its login has to be settled before it goes.
import { Deadline } from '../common/deadline';
import { lazy } from '../common/lazy';
import type { ProxyServer } from '../settings/proxy-url';
import { isInOwnHandshake } from '../tunnel/client-login';
import { type ProxyMemory, isLikelyToPass, memoryOf } from '../tunnel/memory';
import type { Exchange } from './exchange';
import type { Link } from './link';

const loadKerberos = lazy(
  () => require('../tunnel/auth/kerberos') as typeof import('../tunnel/auth/kerberos'),
);
const loadSignOn = lazy(() => require('../tunnel/auth/sign-on') as typeof import('../tunnel/auth/sign-on'));

/** How long a body waits for a first 407. */
const GRACE = 500;
/** For a 407 that comes later still, so much is kept of the first few bodies that go to a proxy. */
const MORE_KEPT = { size: 8 * 1024 * 1024, bodies: 4 };

const bodiesKept = new WeakMap<ProxyMemory, number>();

/** Whether a request without a body should go first: one with no login, or one only if there is none to offer. */
export function probeNeeded(link: Link, { params, host }: Exchange): 'none' | 'bare' | 'unless offered' {
  const proxy = link.proxy as ProxyServer;
  if (isInOwnHandshake(params, proxy)) return 'none';
  const memory = memoryOf(params.settings, proxy);
  // A Digest nonce may have aged, which would show only after the body has gone.
  if (memory.auth?.chosen?.challenge.scheme === 'digest') return 'bare';
  if (memory.auth) return params.clientLogsInTo?.(proxy) && !hasLogin(link) ? 'none' : 'unless offered';
  return params.settings.auth() === undefined || isLikelyToPass(memory, host) ? 'none' : 'unless offered';
}

/**
 * For a body that is about to outgrow what is kept, at a proxy that has taken no login from us. Most such proxies
 * want none, and some pass a probe on to the origin, so the body only waits a moment for a 407.
 */
export function awaitChallenge(link: Link, exchange: Exchange): Promise<void> | undefined {
  if (!exchange.mayBeChallenged) return undefined;
  exchange.mayBeChallenged = false;
  if (!hasLogin(link)) return undefined;
  const memory = memoryOf(exchange.params.settings, link.proxy as ProxyServer);
  const count = bodiesKept.get(memory) ?? 0;
  bodiesKept.set(memory, count + 1);
  if (count < MORE_KEPT.bodies) exchange.keepLimit = MORE_KEPT.size;
  if (isLikelyToPass(memory, exchange.host)) return undefined;
  return new Promise((resolve) => new Deadline(GRACE, resolve).unref());
}

/** Whether we might be able to meet a 407. */
function hasLogin({ attempt, proxy }: Link): boolean {
  try {
    if (proxy?.login ?? attempt.params.settings.auth()) return true;
  } catch {
    // A setting that has turned bad is reported when a login is asked for.
  }
  return loadKerberos().hasKerberos() || loadSignOn().canSignOn();
}
