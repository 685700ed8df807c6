import { lazy } from '../../common/lazy';
import type { Login } from '../../settings/login';
import type { Offer } from './authenticator';
import type { Challenge } from './challenges';

const loadKerberos = lazy(() => require('./kerberos') as typeof import('./kerberos'));
const loadNtlm = lazy(() => require('./ntlm') as typeof import('./ntlm'));
const loadDigest = lazy(() => require('./digest') as typeof import('./digest'));

/** One run of one scheme. Either method may throw to say why the scheme cannot be used. */
export interface Exchange {
  first(): Offer | Promise<Offer>;
  /** Goes on after a 407, given its challenges of this scheme. Undefined means that we were rejected. */
  next?(challenges: Challenge[], sameConnection: boolean): Promise<Offer | undefined>;
}

export const STRONGEST_FIRST = ['negotiate', 'ntlm', 'digest', 'basic'];

export function byStrength(a: Challenge, b: Challenge): number {
  const rank = ({ scheme, params }: Challenge): number =>
    STRONGEST_FIRST.indexOf(scheme) * 2 + (/^sha/i.test(params.get('algorithm') ?? '') ? 0 : 1);
  return rank(a) - rank(b);
}

/** Undefined if we do not know the scheme or have no login for it. Each scheme loads when it is first met. */
export function startExchange(
  challenge: Challenge,
  login: Login | undefined,
  proxyHost: string,
  request: { method: string; uri: string },
): Exchange | undefined {
  if (challenge.scheme === 'negotiate') {
    return loadKerberos().kerberosExchange(proxyHost);
  }
  if (!login) return undefined;
  switch (challenge.scheme) {
    case 'ntlm':
      return loadNtlm().ntlmExchange(login);
    case 'digest': {
      const { digestHeader } = loadDigest();
      return { first: () => ({ header: digestHeader(challenge, login, request) }) };
    }
    case 'basic':
      return { first: () => ({ header: login.basic() }) };
    default:
      return undefined;
  }
}
