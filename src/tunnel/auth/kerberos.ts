import nodeModule from 'node:module';
import { join } from 'node:path';
import { codeOf, messageOf } from '../../common/errors';
import type { Exchange } from './schemes';

interface KerberosClient {
  step(challenge: string): Promise<string | null>;
}

interface Kerberos {
  GSS_MECH_OID_SPNEGO: number;
  initializeClient(service: string, options: { mechOID: number }): Promise<KerberosClient>;
}

let loaded: Kerberos | Error | undefined;

/** Looks beside this package, then beside the program. Not by `require`, which a bundler would follow. */
function loadKerberos(): Kerberos | Error {
  const bases = [
    typeof __filename === 'string' && __filename,
    process.argv[1],
    join(process.cwd(), 'index.js'),
  ];
  for (const base of bases.filter((path) => typeof path === 'string')) {
    try {
      return nodeModule.createRequire(base)('kerberos') as Kerberos;
    } catch (error) {
      if (/Cannot find module 'kerberos'/.test(messageOf(error)) || codeOf(error) === 'ERR_INVALID_ARG_VALUE')
        continue;
      return new Error('the kerberos package is installed but does not load; run "npm rebuild kerberos"');
    }
  }
  return new Error('it needs the optional kerberos package; run "npm install kerberos"');
}

export function hasKerberos(): boolean {
  return !((loaded ??= loadKerberos()) instanceof Error);
}

/** SPNEGO (RFC 4559) with the user's own ticket, for the service `HTTP@<proxy host>`. */
export function kerberosExchange(proxyHost: string): Exchange {
  let client: KerberosClient | undefined;
  return {
    async first() {
      loaded ??= loadKerberos();
      if (loaded instanceof Error) throw loaded;
      try {
        client = await loaded.initializeClient(`HTTP@${proxyHost}`, { mechOID: loaded.GSS_MECH_OID_SPNEGO });
        return { header: `Negotiate ${await client.step('')}` };
      } catch (cause) {
        throw new Error(`no Kerberos ticket for HTTP@${proxyHost} (${messageOf(cause)}); run kinit`, {
          cause,
        });
      }
    },
    async next([challenge], sameConnection) {
      const token = challenge?.token && sameConnection ? await client?.step(challenge.token) : undefined;
      return token ? { header: `Negotiate ${token}`, continues: true } : undefined;
    },
  };
}
