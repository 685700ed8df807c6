import type { ConnectionOptions, SecureContext } from 'node:tls';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import { type Undo, patch, undoAll } from '../../common/patch';
import { type ContextChange, chooseClientContexts, recordChanges } from '../../internals/secure-context';
import { runContext } from '../run-context';
import type { Settings } from '../settings';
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

/**
 * Wraps `createSecureContext` to add the `ca` setting to the contexts that `tls.connect()` makes. Any other is left as
 * it is, since a server checks its clients by the same store; {@link forClient} gives a client its twin.
 * A `ca` setting that cannot be read is reported when the socket connects.
 */
export function trusting(create: CreateContext, settingsOf: () => Settings): CreateContext {
  const shared = new WeakMap<object, { defaults: unknown; contexts: BoundedMap<string, SecureContext> }>();
  return (options = {}) => {
    const fields = { __proto__: null, ...options } as Record<string, unknown>;
    if (fields.ca || Symbol.for('proxywide.ownContext') in fields) return create(options);
    // `tls.connect()` always sets these two.
    const isForConnect = fields.minDHSize !== undefined && fields.checkServerIdentity !== undefined;
    if (!isForConnect || fields.isServer) return createKept(create, options);
    const extra = readable(settingsOf());
    if (!extra) return create(options);
    const make = (): SecureContext =>
      loadStore().contextTrusting(create, { ...options, singleUse: false } as ConnectionOptions, extra);
    // A store takes milliseconds to fill, so connections share contexts.
    if (IDENTITY.some((name) => fields[name])) return make();
    const defaults = defaultTrust();
    const known = shared.get(extra);
    const contexts =
      known && known.defaults === defaults ? known.contexts : new BoundedMap<string, SecureContext>(8);
    shared.set(extra, { defaults, contexts });
    const key = JSON.stringify(TUNING.map((name) => fields[name]));
    return contexts.get(key) ?? contexts.set(key, make());
  };
}

function createKept(create: CreateContext, options: ConnectionOptions): SecureContext {
  // `run` adds the setting to Node's default trust, for the programs that lack the preload.
  const ca = runContext().proxies && loadCertificates().trustBeforeRun();
  const context = create(ca ? { ...options, ca } : options);
  kept.set(context, { options: { ...options }, changes: recordChanges(context) });
  return context;
}

/** The context for a client that was given this one: a twin with the `ca` setting, if it was left as it is. */
function forClient(context: SecureContext, create: CreateContext, settings: Settings): SecureContext {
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

/** Gives the `ca` setting to every TLS client of the process, and to no server. */
export function patchTls(settingsOf: () => Settings): Undo {
  const tls = require('node:tls') as typeof import('node:tls');
  const create = tls.createSecureContext;
  const choose = (context: SecureContext): SecureContext => forClient(context, create, settingsOf());
  const withTwin = (argument: unknown): unknown => {
    const { secureContext } = Object(argument) as ConnectionOptions;
    return secureContext && kept.has(secureContext)
      ? { ...(argument as object), secureContext: choose(secureContext) }
      : argument;
  };
  const wrapConnect =
    (connect: (...args: unknown[]) => unknown) =>
    (...args: unknown[]): unknown =>
      connect(...args.map(withTwin));
  return undoAll([
    patch(tls, 'createSecureContext', () => trusting(create, settingsOf)).undo,
    patch(tls, 'connect', wrapConnect).undo,
    chooseClientContexts(tls, choose),
  ]);
}

/** Stands for Node's default trust. It is another object after each `tls.setDefaultCACertificates()`. */
export function defaultTrust(): unknown {
  const tls = require('node:tls') as typeof import('node:tls');
  return 'setDefaultCACertificates' in tls ? tls.getCACertificates('default') : undefined;
}

function readable(settings: Settings): string[] | undefined {
  try {
    return settings.certificates();
  } catch {
    return undefined;
  }
}
