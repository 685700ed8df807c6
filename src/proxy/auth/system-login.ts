import nodeModule from 'node:module';
import { join } from 'node:path';
import { attempt } from '../../common/attempt';
import { codeOf, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import type { Handshake, Offer } from './challenges';

const loadIsBelow = lazy(() => require('semver/ranges/ltr') as typeof import('semver/ranges/ltr'));

/** The versions of the optional packages that we work with, as `peerDependencies` has them. */
export const PEER_RANGES = { kerberos: '>=2', 'win-sso': '>=1.3' };

const loadKerberos = lazy(() => loadPeer<Kerberos>('kerberos'));
const loadWinSso = lazy(() => loadPeer<WinSso>('win-sso'));

/** A security context of the `kerberos` package. Tokens are Base-64. */
export interface KerberosClient {
  readonly contextComplete?: boolean;
  step(token: string): Promise<string | null>;
  wrap(data: string, options: object): Promise<string>;
  unwrap(data: string): Promise<string>;
}

interface Kerberos {
  GSS_MECH_OID_KRB5: number;
  GSS_MECH_OID_SPNEGO: number;
  initializeClient(service: string, options: { mechOID: number }): Promise<KerberosClient>;
}

export function hasKerberos(): boolean {
  return typeof loadKerberos() !== 'string';
}

/** Starts a context with the user's own ticket for a service on a host, and gives its first token. */
export async function startContext(
  service: string,
  host: string,
  mechanism: 'GSS_MECH_OID_KRB5' | 'GSS_MECH_OID_SPNEGO',
): Promise<{ client: KerberosClient; token: string }> {
  const kerberos = loadKerberos();
  if (typeof kerberos === 'string') throw peerError('kerberos', kerberos);
  // The package hands the name on as it is, to SSPI on Windows and to GSSAPI elsewhere.
  const isWindows = process.platform === 'win32';
  const name = `${service}${isWindows ? '/' : '@'}${host}`;
  try {
    const client = await kerberos.initializeClient(name, { mechOID: kerberos[mechanism] });
    return { client, token: (await client.step('')) ?? '' };
  } catch (cause) {
    const remedy = isWindows ? 'log on to the domain' : 'run kinit';
    throw new Error(`no Kerberos ticket for ${name} (${messageOf(cause)}); ${remedy}`, { cause });
  }
}

/** SPNEGO (RFC 4559) with the user's own ticket, for the service HTTP on the proxy's host. */
export function kerberosHandshake(proxyHost: string): Handshake {
  let client: KerberosClient | undefined;
  return {
    async first() {
      const context = await startContext('HTTP', proxyHost, 'GSS_MECH_OID_SPNEGO');
      client = context.client;
      return systemOffer('Negotiate', context.token, false);
    },
    async next(challenge) {
      const token = challenge?.token && (await client?.step(challenge.token));
      return token ? systemOffer('Negotiate', token, true) : undefined;
    },
  };
}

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

const NTLM_SIGNATURE = 'NTLMSSP\0';

/** The offer for a token that the system made. The system may have chosen NTLM, whose first message only opens. */
function systemOffer(scheme: string, token: string, continues: boolean): Offer {
  const bytes = Buffer.from(token, 'base64');
  const mayGoOn = scheme === 'Negotiate' && !bytes.includes(NTLM_SIGNATURE);
  return { header: `${scheme} ${token}`, opens: bytes.includes(`${NTLM_SIGNATURE}\x01`), continues, mayGoOn };
}

type Peer<Exports> = Exports | 'missing' | 'broken';

/** Loads an optional package from beside this one, or else the program. Not by `require`, which a bundler would follow. */
function loadPeer<Exports extends object>(name: keyof typeof PEER_RANGES): Peer<Exports> {
  const bases = [
    typeof __filename === 'string' && __filename,
    process.argv[1],
    join(process.cwd(), 'index.js'),
  ];
  for (const base of bases.filter((path) => typeof path === 'string')) {
    try {
      const load = nodeModule.createRequire(base);
      const peer = load(name) as Exports;
      warnIfOutOfRange(name, load);
      return peer;
    } catch (error) {
      const isMissing = messageOf(error).includes(`Cannot find module '${name}'`);
      if (!isMissing && codeOf(error) !== 'ERR_INVALID_ARG_VALUE') return 'broken';
    }
  }
  return 'missing';
}

/** A package manager checks a peer beside us, but not one that we find beside the program. It may still work. */
function warnIfOutOfRange(name: keyof typeof PEER_RANGES, load: NodeJS.Require): void {
  const version = attempt(() => (load(`${name}/package.json`) as { version: string }).version) ?? '';
  const range = PEER_RANGES[name];
  if (attempt(() => loadIsBelow()(version, range)))
    warnOnce(
      'WARN_PROXY_RUNTIME',
      `${name} ${version} is outside the supported range ${range}. Run "npm install ${name}@latest".`,
    );
}

/** Says what to do about a package that cannot be had. */
function peerError(name: string, state: 'missing' | 'broken'): Error {
  return new Error(
    state === 'missing'
      ? `it needs the optional ${name} package; run "npm install ${name}"`
      : `the ${name} package is installed but does not load; run "npm rebuild ${name}"`,
  );
}
