import type { ConnectionOptions } from 'node:tls';
import { codeOf, messageOf } from '../common/errors';
import type { Settings } from '../settings/settings';

const TRUST_REMEDY = "set PROXYWIDE_CA to your organisation's CA certificate file, or to system";

export const RENEGOTIATION_REMEDY =
  'The server, or a proxy that inspects TLS, lacks secure renegotiation (RFC 5746). Ask its administrator to ' +
  'update it, or to exempt this host from inspection. Until then a client can accept the risk with the TLS ' +
  'option secureOptions: crypto.constants.SSL_OP_LEGACY_SERVER_CONNECT, or a whole process with ' +
  '"Options = UnsafeLegacyServerConnect" in the file that OPENSSL_CONF names (see "Legacy renegotiation" in the manual)';

export function isUnknownIssuer(error: unknown): boolean {
  return /^(UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF)|SELF_SIGNED_CERT|DEPTH_ZERO_SELF|CERT_UNTRUSTED)/.test(
    codeOf(error) ?? '',
  );
}

/** By the message, since the code is only `EPROTO` when a write meets the failure. */
export function needsLegacyRenegotiation(error: unknown): boolean {
  return /unsafe legacy renegotiation disabled/i.test(messageOf(error));
}

/** What to do about an unknown issuer, as the end of a sentence. `options` are the client's TLS options. */
export function trustRemedy(settings: Settings, options: ConnectionOptions = {}): string {
  const root = "your organisation's root certificate";
  if (options.ca) return `add ${root} to the client's own "ca" list, which PROXYWIDE_CA does not extend`;
  const name = settings.certificateSources()[0]?.name;
  if (name === undefined) return TRUST_REMEDY;
  if (options.secureContext)
    return `check that ${root} is in ${name}, or in the "ca" of the client's own secureContext`;
  return `add ${root} to ${name}, which is set but lacks the root or an intermediate of this chain`;
}
