import { BoundedMap } from '../common/bounded-map';
import { now } from '../common/timers';
import { authority } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import type { Settings } from '../settings/settings';
import type { Challenge } from './auth/challenges';
import { type Accounts, accountsAt } from './auth/lockout/accounts';

/** How a proxy last let us in. */
export interface LastLogin {
  readonly mechanism: string;
  readonly challenge: Challenge;
  /** The names of all the schemes that it offered. */
  readonly offered: string[];
  /** How many requests the handshake took. */
  readonly legs: number;
}

/** What earlier connections taught us about a proxy. */
export interface ProxyMemory {
  /** It could not be reached, and goes last until this time. */
  failedUntil: number;
  /** It has sent an answer since it last failed. */
  alive: boolean;
  /** The first sites to which it has forwarded a request. */
  readonly passedSites: Set<string>;
  /** Present once it has challenged us. */
  auth: { chosen: LastLogin | undefined } | undefined;
  readonly accounts: Accounts;
  /**
   * Set if it is a SOCKS5 proxy that refused our other methods and chose GSSAPI. It takes the protection level
   * wrapped, as RFC 1961 says, or bare, as NEC's servers do.
   */
  gssapi: 'wrapped' | 'bare' | undefined;
  /** To resume TLS with it, under the same options. */
  tls: { session: Buffer; options: object; trust: object | undefined } | undefined;
}

const PENALTY = 5 * 60_000;
const MOST_SITES = 8;

const memories = new WeakMap<Settings, BoundedMap<string, ProxyMemory>>();

export function memoryOf(settings: Settings, proxy: ProxyServer): ProxyMemory {
  let byProxy = memories.get(settings);
  if (!byProxy) memories.set(settings, (byProxy = new BoundedMap(500)));
  return (
    byProxy.get(proxy.label) ??
    byProxy.set(proxy.label, {
      failedUntil: 0,
      alive: false,
      passedSites: new Set(),
      auth: undefined,
      accounts: accountsAt(`${proxy.scheme}://${authority(proxy)}`),
      gssapi: undefined,
      tls: undefined,
    })
  );
}

export function notePassed({ passedSites }: ProxyMemory, site: string): void {
  if (passedSites.size < MOST_SITES) passedSites.add(site);
}

/** Whether a request to this site is likely to pass as earlier ones have: one has, or very many elsewhere. */
export function isLikelyToPass({ passedSites }: ProxyMemory, site: string): boolean {
  return passedSites.size >= MOST_SITES || passedSites.has(site);
}

/** Sends a proxy that could not be reached to the end of every list, for five minutes. */
export function markFailed(settings: Settings, proxy: ProxyServer): void {
  Object.assign(memoryOf(settings, proxy), { failedUntil: now() + PENALTY, alive: false });
}
