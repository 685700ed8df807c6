import { messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import type { Handshake } from './offer';
import { loadPeer, peerError } from './optional-peer';
import { systemOffer } from './system-token';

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

const loadKerberos = lazy(() => loadPeer<Kerberos>('kerberos'));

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
