// The TLS contexts that trust the `ca` setting: those of the program's clients, and those of our own connections.
import { X509Certificate } from 'node:crypto';
import { type Socket, isIP } from 'node:net';
import tls, { type ConnectionOptions, type SecureContext } from 'node:tls';
import { BoundedMap } from '../../common/bounded-map';
import { attempt } from '../../common/errors';
import { assertQuiescent } from '../../common/quiescence';
import { type ContextChange, addToStore, recordChanges } from '../../internals/secure-context';
import type { Config } from '../config';
import { runContext } from '../run-context';
import { ADDED_BY_RUN, defaultCertificates, isFromSystemStore, nodeExtraCertificates } from './certificates';

export { isUnknownIssuer, trustRemedy } from './remedy';

export type CreateContext = (options?: ConnectionOptions) => SecureContext;

/** Among the options, it asks our own patch of `createSecureContext()` for a context that nobody shares. */
const OWN_CONTEXT = Symbol.for('proxywide.ownContext');

const IDENTITY = ['cert', 'key', 'pfx', 'crl', 'dhparam', 'clientCertEngine', 'privateKeyEngine'];
const TUNING = [
  'ciphers',
  'ecdhCurve',
  'sigalgs',
  'minVersion',
  'maxVersion',
  'secureOptions',
  'secureProtocol',
  'allowPartialTrustChain',
];

/** A context that was not made for one connection, and so may be a server's. */
interface Kept {
  readonly options: ConnectionOptions;
  /** What the program has done to it since it was made. */
  readonly changes: readonly ContextChange[];
  twin?: { context: SecureContext; extra: string[]; changes: number };
}

const kept = new WeakMap<SecureContext, Kept>();

/** What has been made for one value of the `ca` setting. A store takes milliseconds to fill. */
interface Made {
  readonly defaults: unknown;
  readonly anchors: readonly string[];
  /** The contexts that the program's connections share, by their tuning. */
  readonly shared: BoundedMap<string, SecureContext>;
  /** Those of our own connections, by their options. */
  readonly own: WeakMap<ConnectionOptions, SecureContext>;
}

const NO_OPTIONS: ConnectionOptions = {};
const NO_EXTRA: readonly string[] = [];
const made = new WeakMap<readonly string[], Made>();

function madeFor(extra: readonly string[]): Made {
  const defaults = defaultTrust();
  let known = made.get(extra);
  if (!known || known.defaults !== defaults) {
    known = { defaults, anchors: withAnchors(extra), shared: new BoundedMap(8), own: new WeakMap() };
    made.set(extra, known);
  }
  return known;
}

/**
 * Does what `create` does, and adds the `ca` setting to a context that `tls.connect()` makes. Any other is left as it
 * is, since a server checks its clients by the same store; {@link forClient} gives a client its twin.
 * A `ca` setting that cannot be read is reported when the socket connects.
 */
export function createContext(
  create: CreateContext,
  settings: Config,
  options: ConnectionOptions = {},
): SecureContext {
  const fields = { __proto__: null, ...options } as Record<string, unknown>;
  if (fields.ca || OWN_CONTEXT in fields) return create(options);
  // `tls.connect()` always sets these two.
  const isForConnect = fields.minDHSize !== undefined && fields.checkServerIdentity !== undefined;
  if (!isForConnect || fields.isServer) return createKept(create, options);
  const extra = attempt(() => settings.certificates());
  if (!extra) return create(options);
  const make = (): SecureContext =>
    contextTrusting(create, { ...options, singleUse: false } as ConnectionOptions, extra);
  if (IDENTITY.some((name) => fields[name])) return make();
  const { shared } = madeFor(extra);
  const key = JSON.stringify(TUNING.map((name) => fields[name]));
  return shared.get(key) ?? shared.set(key, make());
}

function createKept(create: CreateContext, options: ConnectionOptions): SecureContext {
  // `run` adds the setting to Node's default trust, for the programs that lack the preload.
  const ca = runContext().proxies && trustBeforeRun();
  const context = create(ca ? { ...options, ca } : options);
  kept.set(context, { options: { ...options }, changes: recordChanges(context) });
  return context;
}

/** What Node would trust had `run` added nothing. Undefined if it has not, or if the program has chosen the default. */
function trustBeforeRun(): string[] | undefined {
  const added = nodeExtraCertificates(ADDED_BY_RUN).length;
  const all = added > 0 ? defaultCertificates() : [];
  return all[0] === tls.rootCertificates[0] ? all.slice(0, -added) : undefined;
}

/** The context for a client that was given this one: a twin with the `ca` setting, if it was left as it is. */
export function forClient(create: CreateContext, settings: Config, context: SecureContext): SecureContext {
  const original = kept.get(context);
  const extra = original && attempt(() => settings.certificates());
  if (!extra) return context;
  const { options, changes } = original;
  if (original.twin?.extra !== extra || original.twin.changes !== changes.length) {
    const twin = contextTrusting(create, options, extra);
    for (const change of changes) change(twin);
    original.twin = { context: twin, extra, changes: changes.length };
  }
  return original.twin.context;
}

/** Stands for Node's default trust. It is another object after each `tls.setDefaultCACertificates()`. */
export function defaultTrust(): unknown {
  return 'setDefaultCACertificates' in tls ? tls.getCACertificates('default') : undefined;
}

/**
 * Starts TLS to `host` on a quiescent socket. `extra` certificates add to the default trust, unless
 * `options` has a `ca` of its own. Contexts are slow to make, so each `options` object gets one.
 */
export function secure(
  socket: Socket,
  host: string,
  options = NO_OPTIONS,
  extra = NO_EXTRA,
  session?: Buffer,
): tls.TLSSocket {
  assertQuiescent(socket);
  const { own } = madeFor(extra);
  const secureContext =
    options.secureContext ?? own.get(options) ?? contextTrusting(tls.createSecureContext, options, extra);
  own.set(options, secureContext);
  const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
  return tls.connect({ servername, session, ...options, host, socket, secureContext });
}

/** Makes a context that trusts `extra` besides what Node trusts by default, unless `options` has a `ca`. */
function contextTrusting(
  create: CreateContext,
  options: ConnectionOptions,
  extra: readonly string[],
): SecureContext {
  if (extra.length === 0 || options.ca) return create(options);
  const { anchors } = madeFor(extra);
  const context = create({ ...options, [OWN_CONTEXT]: true } as ConnectionOptions);
  // Older Node starts the new store without what NODE_EXTRA_CA_CERTS added. Newer lets a program drop those.
  const lost = 'setDefaultCACertificates' in tls ? [] : nodeExtraCertificates();
  if (addToStore(context, [...anchors, ...lost])) return context;
  return create({ ...options, ca: [...anchors, ...defaultCertificates()] });
}

/** OpenSSL's trust settings that say "trusted for `serverAuth`", which follow a `TRUSTED CERTIFICATE`. */
const TRUSTED_FOR_SERVERS = Buffer.from('300c300a06082b06010505070301', 'hex');

/**
 * Marks each intermediate whose root is not in the list as the end of a chain, as browsers and curl take it.
 * `allowPartialTrustChain` would do so for every intermediate in the store, also those of the OS.
 */
function withAnchors(certificates: readonly string[]): string[] {
  const named = certificates.filter((pem) => !isFromSystemStore(pem)).map((pem) => new X509Certificate(pem));
  const isTopmost = (certificate: X509Certificate): boolean =>
    certificate.subject !== certificate.issuer && !named.some((other) => certificate.checkIssued(other));
  const anchors = named.map((certificate) => {
    if (!certificate.ca || !isTopmost(certificate)) return certificate.toString();
    const base64 = Buffer.concat([certificate.raw, TRUSTED_FOR_SERVERS]).toString('base64');
    const lines = base64.replace(/.{1,64}/g, '$&\n');
    return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines}-----END TRUSTED CERTIFICATE-----\n`;
  });
  return [...anchors, ...certificates.filter(isFromSystemStore)];
}
