import { messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import type { Handshake, Offer } from './offer';
import { loadPeer, peerError } from './optional-peer';
import { systemOffer } from './system-token';

type SecurityPackage = 'Negotiate' | 'NTLM';

interface SspiContext {
  createAuthRequestHeader(): string;
  /** Empty if the handshake needs no more from us. */
  createAuthResponseHeader(challenge: string): string;
  freeAuthContext(): void;
}

interface WinSso {
  osSupported(): boolean;
  WinSso: new (
    securityPackage: SecurityPackage,
    host: string,
    peerCert: undefined,
    flags: undefined,
  ) => SspiContext;
}

const loadWinSso = lazy(() => loadPeer<WinSso>('win-sso'));

/** Whether this system has a logged-on user to answer for. True on Windows also without the package, to name it. */
export function couldSignOn(): boolean {
  if (process.platform === 'win32') return true;
  const peer = loadWinSso();
  return typeof peer !== 'string' && peer.osSupported?.() === true;
}

/** Whether the package that signs on is there too. */
export function canSignOn(): boolean {
  return process.platform === 'win32' && typeof loadWinSso() !== 'string';
}

/** Answers as the logged-on Windows user, through SSPI. The package asks for the service `HTTP/<proxy host>`. */
export function signOnHandshake(scheme: SecurityPackage, proxyHost: string): Handshake {
  const peer = loadWinSso();
  if (typeof peer === 'string')
    throw new Error(`to sign on as the Windows user, ${peerError('win-sso', peer).message}`);
  let context: SspiContext | undefined;
  const offer = (continues: boolean, create: () => string | undefined): Offer | undefined => {
    try {
      const token = create()?.slice(scheme.length + 1);
      return token ? systemOffer(scheme, token, continues) : undefined;
    } catch (cause) {
      throw new Error(`Windows could not answer for the logged-on user (${messageOf(cause)})`, { cause });
    }
  };
  return {
    first() {
      const first = offer(false, () => {
        context = new peer.WinSso(scheme, proxyHost, undefined, undefined);
        return context.createAuthRequestHeader();
      });
      if (!first) throw new Error('Windows has no token for the logged-on user');
      return first;
    },
    next: (challenge) =>
      offer(
        true,
        () => challenge?.token && context?.createAuthResponseHeader(`${scheme} ${challenge.token}`),
      ),
    end() {
      const ended = context;
      context = undefined;
      try {
        ended?.freeAuthContext();
      } catch {
        // The package has freed it already, as it does after an error.
      }
    },
  };
}
