import type { ConnectionOptions } from 'node:tls';
import { ProxyError, codeOf, messageOf } from '../../common/errors';
import type { Config } from '../config';

/** The errors that have their remedy. */
const explained = new WeakSet<Error>();

/**
 * Adds the remedy to a TLS error of the kind that an inspecting proxy causes, once. The error keeps Node's
 * code, and any other value is left as it is. `options` are the client's TLS options, where they are known.
 */
export function addTrustRemedy(error: unknown, settings: Config, options?: ConnectionOptions): void {
  if (!(error instanceof Error) || explained.has(error)) return;
  if (isUnknownIssuer(error)) {
    append(error, `If the proxy inspects TLS, ${trustRemedy(settings, options)}`);
    if (!options?.ca) Reflect.set(error, 'setting', 'ca');
  } else if (needsLegacyRenegotiation(error)) append(error, RENEGOTIATION_REMEDY);
}

/** Names the proxy in the error of a tunnel that was closed during the TLS handshake. The error keeps its code. */
export function addHangUpRemedy(error: unknown, proxy: string): void {
  if (!(error instanceof Error) || explained.has(error) || error instanceof ProxyError) return;
  if (!/^(ECONNRESET|EPIPE)$/.test(codeOf(error) ?? '')) return;
  append(error, describeHangUp(proxy));
  Reflect.set(error, 'proxy', proxy);
}

export function describeHangUp(proxy: string): string {
  return (
    `The proxy ${proxy} reported success and then closed the tunnel. Some do so when they cannot reach a host or ` +
    "block it: check the proxy's log and rules, and the host's name and port"
  );
}

function append(error: Error, remedy: string): void {
  const message = `${error.message.trimEnd()}. ${remedy}`;
  const stack = error.stack?.replace(error.message, () => message);
  Reflect.set(error, 'stack', stack);
  Reflect.set(error, 'message', message);
  explained.add(error);
}

const RENEGOTIATION_REMEDY =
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
function needsLegacyRenegotiation(error: unknown): boolean {
  return /unsafe legacy renegotiation disabled/i.test(messageOf(error));
}

/** What to do about an unknown issuer, as the end of a sentence. `options` are the client's TLS options. */
export function trustRemedy(settings: Config, options: ConnectionOptions = {}): string {
  const root = "your organisation's root certificate";
  if (options.ca) return `add ${root} to the client's own "ca" list, which PROXYWIDE_CA does not extend`;
  const name = settings.certificateSources()[0]?.name;
  if (!name) return "set PROXYWIDE_CA to your organisation's CA certificate file, or to system";
  if (options.secureContext)
    return `check that ${root} is in ${name}, or in the "ca" of the client's own secureContext`;
  return `add ${root} to ${name}, which is set but lacks the root or an intermediate of this chain`;
}
