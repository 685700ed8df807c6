import type { ConnectionOptions, SecureContext } from 'node:tls';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import type { Settings } from '../settings';
import type { CreateContext } from './store';

export type { CreateContext };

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

/** Wraps `createSecureContext`. A `ca` setting that cannot be read is reported when the socket connects. */
export function trusting(create: CreateContext, settings: Settings): CreateContext {
  const shared = new WeakMap<object, BoundedMap<string, SecureContext>>();
  return (options = {}) => {
    // Node gives a server's context a session ID context. Whom a server trusts is not ours to widen.
    const extra = options?.ca || options?.sessionIdContext ? undefined : readable(settings);
    if (!extra) return create(options);
    const fields = { ...options } as Record<string, unknown>;
    const make = (): SecureContext =>
      loadStore().contextTrusting(create, { ...options, singleUse: false } as ConnectionOptions, extra);
    // A store takes milliseconds to fill, so `tls.connect()`, known by this option, gets shared contexts.
    if (fields.minDHSize === undefined || IDENTITY.some((name) => fields[name])) return make();
    if (!shared.has(extra)) shared.set(extra, new BoundedMap(8));
    const contexts = shared.get(extra) as BoundedMap<string, SecureContext>;
    const key = JSON.stringify(TUNING.map((name) => fields[name]));
    return contexts.get(key) ?? contexts.set(key, make());
  };
}

function readable(settings: Settings): string[] | undefined {
  try {
    return settings.certificates();
  } catch {
    return undefined;
  }
}

/** A `ca` setting that cannot be read fails the connections that would rely on it. */
export function trustFailure(settings: Settings, options: ConnectionOptions): Error | undefined {
  try {
    if (!options.ca && !options.secureContext) settings.certificates();
    return undefined;
  } catch (error) {
    return error as Error;
  }
}
