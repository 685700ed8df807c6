import { X509Certificate } from 'node:crypto';
import tls, { type ConnectionOptions, type SecureContext } from 'node:tls';
import { addToStore } from '../../internals/secure-context';
import { defaultCertificates, isFromSystemStore, nodeExtraCertificates } from './certificates';

export type CreateContext = (options?: ConnectionOptions) => SecureContext;

/** OpenSSL's trust settings that say "trusted for `serverAuth`", which follow a `TRUSTED CERTIFICATE`. */
const TRUSTED_FOR_SERVERS = Buffer.from('300c300a06082b06010505070301', 'hex');

const anchored = new WeakMap<object, string[]>();

/** Makes a context that trusts `extra` besides what Node trusts by default. */
export function contextTrusting(
  create: CreateContext,
  options: ConnectionOptions,
  extra: readonly string[],
): SecureContext {
  const anchors = anchored.get(extra) ?? withAnchors(extra);
  anchored.set(extra, anchors);
  // The mark asks our own patch, if `create` is that, for a context that nobody shares.
  const context = create({ ...options, [Symbol.for('proxywide.ownContext')]: true });
  // Older Node starts the new store without what NODE_EXTRA_CA_CERTS added. Newer lets a program drop those.
  const lost = 'setDefaultCACertificates' in tls ? [] : nodeExtraCertificates();
  if (addToStore(context, [...anchors, ...lost])) return context;
  return create({ ...options, ca: [...anchors, ...defaultCertificates()] });
}

/**
 * Marks each intermediate whose root is not in the list as the end of a chain, as browsers and curl take it.
 * `allowPartialTrustChain` would do so for every intermediate in the store, also those of the OS.
 */
function withAnchors(certificates: readonly string[]): string[] {
  const named = certificates.filter((pem) => !isFromSystemStore(pem)).map((pem) => new X509Certificate(pem));
  const isTopmost = (certificate: X509Certificate): boolean =>
    certificate.subject !== certificate.issuer && !named.some((other) => certificate.checkIssued(other));
  return [
    ...named.map((certificate) =>
      certificate.ca && isTopmost(certificate)
        ? toPem('TRUSTED CERTIFICATE', Buffer.concat([certificate.raw, TRUSTED_FOR_SERVERS]))
        : certificate.toString(),
    ),
    ...certificates.filter(isFromSystemStore),
  ];
}

function toPem(label: string, bytes: Buffer): string {
  const lines = bytes.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
