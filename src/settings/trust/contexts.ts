import type { ConnectionOptions, SecureContext } from 'node:tls';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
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

/** The options of each context that may be a server's, from which to make its twin for a client. */
const madeFrom = new WeakMap<SecureContext, ConnectionOptions>();
const twins = new WeakMap<SecureContext, { extra: string[]; twin: SecureContext }>();

/**
 * Wraps `createSecureContext` to add the `ca` setting to a client's context. One that may be a server's is left as
 * it is, since a server checks its clients by the same store; {@link forClient} gives a client its twin.
 * A `ca` setting that cannot be read is reported when the socket connects.
 */
export function trusting(create: CreateContext, settingsOf: () => Settings): CreateContext {
  const shared = new WeakMap<object, { defaults: unknown; contexts: BoundedMap<string, SecureContext> }>();
  return (options = {}) => {
    const fields = { __proto__: null, ...options } as Record<string, unknown>;
    if (Symbol.for('proxywide.ownContext') in fields) return create(options);
    const hasIdentity = IDENTITY.some((name) => fields[name]);
    // `tls.connect()` always sets these two, and Node gives a server's own context a session ID context.
    const isForConnect = fields.minDHSize !== undefined && fields.checkServerIdentity !== undefined;
    const mayServe = fields.isServer || (!isForConnect && (hasIdentity || fields.sessionIdContext));
    const extra = fields.ca || mayServe ? undefined : readable(settingsOf());
    if (!extra) {
      if (!mayServe || fields.ca) return create(options);
      // `run` adds the setting to Node's default trust, for the programs that lack the preload.
      const ca = runContext().proxies && loadCertificates().trustBeforeRun();
      const context = create(ca ? { ...options, ca } : options);
      madeFrom.set(context, { ...options });
      return context;
    }
    const make = (): SecureContext =>
      loadStore().contextTrusting(create, { ...options, singleUse: false } as ConnectionOptions, extra);
    // A store takes milliseconds to fill, so connections share contexts.
    if (!isForConnect || hasIdentity) return make();
    const defaults = defaultTrust();
    const known = shared.get(extra);
    const contexts =
      known && known.defaults === defaults ? known.contexts : new BoundedMap<string, SecureContext>(8);
    shared.set(extra, { defaults, contexts });
    const key = JSON.stringify(TUNING.map((name) => fields[name]));
    return contexts.get(key) ?? contexts.set(key, make());
  };
}

/** An argument of `tls.connect()`. If its context was left as it is for a server's sake, a twin with the `ca` setting replaces that. */
export function forClient(argument: unknown, create: CreateContext, settings: Settings): unknown {
  const context = (argument as ConnectionOptions | undefined)?.secureContext;
  const options = context && madeFrom.get(context);
  const extra = options && readable(settings);
  if (!extra) return argument;
  if (twins.get(context)?.extra !== extra)
    twins.set(context, { extra, twin: loadStore().contextTrusting(create, options, extra) });
  return { ...(argument as object), secureContext: twins.get(context)?.twin };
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
