import type { ConnectionOptions, SecureContext } from 'node:tls';
import { BoundedMap } from '../bounded-map';
import { type Plan, failing } from '../routing/decision';
import type { Settings } from '../settings/settings';
import { variable } from '../settings/variables';
import type { Context } from './context';
import { type Undo, patch } from './patch';

type Create = (options?: ConnectionOptions) => SecureContext;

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

/** Adds the `ca` setting to every client's default trust. `tls` is loaded and patched only once it is set. */
export function hookTrust({ router, beforeDial, afterConfigure }: Context): Undo {
  const { settings } = router;
  let undo: Undo | undefined;
  const update = (): void => {
    if (undo || (settings.options().ca === undefined && !variable('PROXYWIDE_CA'))) return;
    undo = patch(require('node:tls') as object, 'createSecureContext', (create: Create) =>
      trusting(create, settings),
    ).undo;
  };
  update();
  beforeDial.push(update);
  afterConfigure.push(update);
  return () => undo?.();
}

/** Wraps `createSecureContext`. A `ca` setting that cannot be read is reported when the socket connects. */
export function trusting(create: Create, settings: Settings): Create {
  const shared = new WeakMap<object, BoundedMap<string, SecureContext>>();
  return (options = {}) => {
    // Node gives a server's context a session ID context. Whom a server trusts is not ours to widen.
    const extra = options?.ca || options?.sessionIdContext ? undefined : readable(settings);
    if (!extra) return create(options);
    const fields = { ...options } as Record<string, unknown>;
    const make = (): SecureContext => {
      const { nodeExtraCertificates } =
        require('../settings/certificates') as typeof import('../settings/certificates');
      const context = create({ ...options, singleUse: false } as ConnectionOptions);
      // Older Node starts the new store without what NODE_EXTRA_CA_CERTS added.
      for (const pem of [...extra, ...nodeExtraCertificates()])
        (context.context as { addCACert(pem: string): void }).addCACert(pem);
      return context;
    };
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
export function trustFailure(settings: Settings, options: ConnectionOptions): Plan | undefined {
  try {
    if (!options.ca && !options.secureContext) settings.certificates();
    return undefined;
  } catch (error) {
    return failing(error);
  }
}
