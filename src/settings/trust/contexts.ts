import type { ConnectionOptions, SecureContext } from 'node:tls';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import { type ContextChange, recordChanges } from '../../internals/secure-context';
import { runContext } from '../run-context';
import type { Config } from '../config';
import type { CreateContext } from './store';

export type { CreateContext };

const loadCertificates = lazy(() => require('./certificates') as typeof import('./certificates'));
const loadStore = lazy(() => require('./store') as typeof import('./store'));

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

/** The contexts that connections share, for each value of the `ca` setting. A store takes milliseconds to fill. */
const shared = new WeakMap<object, { defaults: unknown; contexts: BoundedMap<string, SecureContext> }>();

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
  if (fields.ca || Symbol.for('proxywide.ownContext') in fields) return create(options);
  // `tls.connect()` always sets these two.
  const isForConnect = fields.minDHSize !== undefined && fields.checkServerIdentity !== undefined;
  if (!isForConnect || fields.isServer) return createKept(create, options);
  const extra = readable(settings);
  if (!extra) return create(options);
  const make = (): SecureContext =>
    loadStore().contextTrusting(create, { ...options, singleUse: false } as ConnectionOptions, extra);
  if (IDENTITY.some((name) => fields[name])) return make();
  const defaults = defaultTrust();
  const known = shared.get(extra);
  const contexts =
    known && known.defaults === defaults ? known.contexts : new BoundedMap<string, SecureContext>(8);
  shared.set(extra, { defaults, contexts });
  const key = JSON.stringify(TUNING.map((name) => fields[name]));
  return contexts.get(key) ?? contexts.set(key, make());
}

function createKept(create: CreateContext, options: ConnectionOptions): SecureContext {
  // `run` adds the setting to Node's default trust, for the programs that lack the preload.
  const ca = runContext().proxies && loadCertificates().trustBeforeRun();
  const context = create(ca ? { ...options, ca } : options);
  kept.set(context, { options: { ...options }, changes: recordChanges(context) });
  return context;
}

/** The context for a client that was given this one: a twin with the `ca` setting, if it was left as it is. */
export function forClient(create: CreateContext, settings: Config, context: SecureContext): SecureContext {
  const original = kept.get(context);
  const extra = original && readable(settings);
  if (!extra) return context;
  const { options, changes } = original;
  if (original.twin?.extra !== extra || original.twin.changes !== changes.length) {
    const twin = loadStore().contextTrusting(create, options, extra);
    for (const change of changes) change(twin);
    original.twin = { context: twin, extra, changes: changes.length };
  }
  return original.twin.context;
}

/** Stands for Node's default trust. It is another object after each `tls.setDefaultCACertificates()`. */
export function defaultTrust(): unknown {
  const tls = require('node:tls') as typeof import('node:tls');
  return 'setDefaultCACertificates' in tls ? tls.getCACertificates('default') : undefined;
}

function readable(settings: Config): string[] | undefined {
  try {
    return settings.certificates();
  } catch {
    return undefined;
  }
}
