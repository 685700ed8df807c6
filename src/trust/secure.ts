import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { codeOf } from '../common/errors';
import { assertQuiescent } from '../common/quiescence';
import { defaultCertificates } from '../settings/certificates';

const NO_EXTRA: readonly string[] = [];
const contexts = new WeakMap<object, WeakMap<object, tls.SecureContext>>();

/**
 * Starts TLS to `host` on a quiescent socket. `extra` certificates add to the default trust, unless
 * `options` has a `ca` of its own. Contexts are slow to make, so each `options` object gets one.
 */
export function secure(
  socket: Socket,
  host: string,
  options: tls.ConnectionOptions,
  extra: readonly string[] = NO_EXTRA,
  session?: Buffer,
): tls.TLSSocket {
  assertQuiescent(socket);
  const byOptions = contexts.get(extra) ?? new WeakMap<object, tls.SecureContext>();
  const secureContext =
    options.secureContext ??
    byOptions.get(options) ??
    tls.createSecureContext(
      extra.length > 0 && !options.ca ? { ...options, ca: [...defaultCertificates(), ...extra] } : options,
    );
  contexts.set(extra, byOptions.set(options, secureContext));
  const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
  return tls.connect({ servername, session, ...options, host, socket, secureContext });
}

export function isUnknownIssuer(error: unknown): boolean {
  return /^(UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF)|SELF_SIGNED_CERT|DEPTH_ZERO_SELF|CERT_UNTRUSTED)/.test(
    codeOf(error) ?? '',
  );
}

export const TRUST_REMEDY = "set PROXYWIDE_CA to your organisation's CA certificate file, or to system";
