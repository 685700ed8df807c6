import nodeModule from 'node:module';
import { join } from 'node:path';
import { attempt, codeOf, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import type { Handshake } from './challenges';

const loadIsBelow = lazy(() => require('semver/ranges/ltr') as typeof import('semver/ranges/ltr'));

/** The versions of the optional packages that we work with, as `peerDependencies` has them. */
export const PEER_RANGES = { kerberos: '>=2', 'win-sso': '>=1.3' };

const loadKerberos = lazy(() => loadPeer<Kerberos>('kerberos'));
const loadWinSso = lazy(() => loadPeer<WinSso>('win-sso'));

/** A security context of the `kerberos` package. Tokens are Base-64. */
interface KerberosClient {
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
  if (typeof kerberos === 'string') throw new Error(kerberos);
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
export async function* kerberosHandshake(proxyHost: string): Handshake {
  const { client, token } = await startContext('HTTP', proxyHost, 'GSS_MECH_OID_SPNEGO');
  yield* offerTokens('Negotiate', token, (challenge) => client.step(challenge));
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
  WinSso: new (securityPackage: SecurityPackage, host: string) => SspiContext;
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
export async function* signOnHandshake(scheme: SecurityPackage, proxyHost: string): Handshake {
  const peer = loadWinSso();
  if (typeof peer === 'string') throw new Error(`to sign on as the Windows user, ${peer}`);
  const tokenIn = (header = ''): string => header.slice(scheme.length + 1);
  let context: SspiContext | undefined;
  try {
    context = new peer.WinSso(scheme, proxyHost);
    const first = tokenIn(context.createAuthRequestHeader());
    if (!first) throw new Error('it has no token');
    yield* offerTokens(scheme, first, (token) =>
      tokenIn(context?.createAuthResponseHeader(`${scheme} ${token}`)),
    );
  } catch (cause) {
    throw new Error(`Windows could not answer for the logged-on user (${messageOf(cause)})`, { cause });
  } finally {
    // This throws if the package has freed it already, as it does after an error.
    attempt(() => context?.freeAuthContext());
  }
}

const NTLM_SIGNATURE = 'NTLMSSP\0';

/** Offers the system's first token, and then its answer to each of the proxy's, until either has no more. */
async function* offerTokens(
  scheme: SecurityPackage,
  first: string,
  answer: (challenge: string) => string | Promise<string | null>,
): Handshake {
  for (let token = first, continues = false; ; continues = true) {
    const bytes = Buffer.from(token, 'base64');
    // The system may have chosen NTLM, whose first message only opens.
    const opens = bytes.includes(`${NTLM_SIGNATURE}\x01`);
    const mayGoOn = scheme === 'Negotiate' && !bytes.includes(NTLM_SIGNATURE);
    const challenge = yield { header: `${scheme} ${token}`, opens, continues, mayGoOn };
    const next = challenge && (await answer(challenge));
    if (!next) return;
    token = next;
  }
}

/**
 * Loads an optional package from beside this one, or else the program. Not by `require`, which a bundler would follow.
 * For a package that cannot be had, it gives the words that say what to do.
 */
function loadPeer<Exports extends object>(name: keyof typeof PEER_RANGES): Exports | string {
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
      if (!isMissing && codeOf(error) !== 'ERR_INVALID_ARG_VALUE')
        return `the ${name} package is installed but does not load; run "npm rebuild ${name}"`;
    }
  }
  return `it needs the optional ${name} package; run "npm install ${name}"`;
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
