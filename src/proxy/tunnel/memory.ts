import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import type { Config } from '../../settings/config';
import { type ProxyServer, authority } from '../../settings/host';
import { RELAY_PASSWORD_PREFIX } from '../../settings/run-context';
import type { Challenge } from '../auth/challenges';
import type { LockoutGuard } from '../auth/lockout';

/** How a proxy last let us in. */
export interface LastLogin {
  readonly mechanism: string;
  readonly challenge: Challenge;
  /** The names of all the schemes that it offered. */
  readonly offered: string[];
  /** How many requests the handshake took. */
  readonly legs: number;
}

/** Bounded, since some paid proxies take a new user name for each session. */
const GUARDED_LOGINS = 2000;

/** What the process knows of its logins at one proxy. All settings share it, as they share the account. */
class Accounts {
  /** The proxy has taken NTLM, Digest or Negotiate, so it has no need of a password in the clear. */
  hasTakenStrongScheme = false;
  /** By login, so that a changed password is tried at once. */
  readonly guards = new BoundedMap<string, LockoutGuard>(GUARDED_LOGINS);
  /** Those that have met a refusal, apart, so that no number of good logins pushes them out. */
  readonly refusedGuards = new BoundedMap<string, LockoutGuard>(GUARDED_LOGINS);
}

const accountsByProxy = new BoundedMap<string, Accounts>(500);

/** What earlier connections taught us about a proxy. */
export class ProxyMemory {
  /** Set once a later route has worked in its place. `isDown` says that it did not even accept the connection. */
  demotion: { until: number; isDown: boolean } | undefined;
  /** When it last accepted a connection, on the monotonic clock. */
  acceptedAt = 0;
  /** What it did with its last request. Undefined if that is not known. */
  lastRequest: 'answered' | 'dropped' | undefined;
  /** Whether it has been seen to keep a connection open after a response. Undefined if that is not known. */
  keepsAlive: boolean | undefined;
  /** Present once it has challenged us. */
  auth: { chosen: LastLogin | undefined } | undefined;
  readonly accounts: Accounts;
  /**
   * Set if it is a SOCKS5 proxy that refused our other methods and chose GSSAPI. It takes the protection level
   * wrapped, as RFC 1961 says, or bare, as NEC's servers do.
   */
  gssapi: 'wrapped' | 'bare' | undefined;
  /** To resume TLS with it, on the same terms: the options, the added trust and the default trust. */
  tls: { session: Buffer; terms: unknown[] } | undefined;

  constructor(proxy: ProxyServer) {
    const url = `${proxy.scheme}://${authority(proxy)}`;
    this.accounts = accountsByProxy.get(url) ?? accountsByProxy.set(url, new Accounts());
  }
}

const loadLockout = lazy(() => require('../auth/lockout') as typeof import('../auth/lockout'));

const memories = new WeakMap<object, BoundedMap<string, ProxyMemory>>();

export function memoryOf(settings: Config, proxy: ProxyServer): ProxyMemory {
  let byProxy = memories.get(settings.original);
  if (!byProxy) memories.set(settings.original, (byProxy = new BoundedMap(500)));
  // The label hides the user, and a proxy may treat each one differently.
  const key = proxy.login ? `${proxy.label} ${proxy.login.username}` : proxy.label;
  return byProxy.get(key) ?? byProxy.set(key, new ProxyMemory(proxy));
}

/** The lockout guard of a login at a proxy. Undefined if the guard is turned off, and for our own relay. */
export function guardFor(settings: Config, proxy: ProxyServer, account: string): LockoutGuard | undefined {
  if (settings.get('lockoutGuard') === false) return undefined;
  if (proxy.login?.password().startsWith(RELAY_PASSWORD_PREFIX)) return undefined;
  const { guards, refusedGuards } = memoryOf(settings, proxy).accounts;
  const known = refusedGuards.get(account) ?? guards.get(account);
  if (known) return known;
  const guard: LockoutGuard = new (loadLockout().LockoutGuard)(() => refusedGuards.set(account, guard));
  return guards.set(account, guard);
}
