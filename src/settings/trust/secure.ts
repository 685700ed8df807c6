import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { lazy } from '../../common/lazy';
import { assertQuiescent } from '../../common/quiescence';
import { defaultTrust } from './contexts';

export { defaultTrust };
export { isUnknownIssuer, trustRemedy } from './remedy';

const loadStore = lazy(() => require('./store') as typeof import('./store'));

const NO_EXTRA: readonly string[] = [];
let contexts = new WeakMap<object, WeakMap<object, tls.SecureContext>>();
/** The default trust under which those were made. */
let defaults: unknown;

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
  if (defaults !== defaultTrust()) contexts = new WeakMap();
  defaults = defaultTrust();
  const byOptions = contexts.get(extra) ?? new WeakMap<object, tls.SecureContext>();
  const secureContext = options.secureContext ?? byOptions.get(options) ?? makeContext(options, extra);
  contexts.set(extra, byOptions.set(options, secureContext));
  const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
  return tls.connect({ servername, session, ...options, host, socket, secureContext });
}

function makeContext(options: tls.ConnectionOptions, extra: readonly string[]): tls.SecureContext {
  if (extra.length === 0 || options.ca) return tls.createSecureContext(options);
  return loadStore().contextTrusting(tls.createSecureContext, options, extra);
}
