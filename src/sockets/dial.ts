// The choice for one dial, which the patch of `connect()` and our own agent and dispatcher share.
import type { Socket } from 'node:net';
import { lazy, loadNet } from '../common/lazy';
import { OWN_DIAL, unmocked } from '../internals/mocks';
import { type Decision, connectionReports, failing, isDirect } from '../routing/decision';
import { type DialContext, type DialOptions, withOptions } from './dial-context';
import { holding } from './hold';
import type { FindRequest } from './takeover';

const loadRoute = lazy(() => require('./route') as typeof import('./route'));
export const loadSetup = lazy(
  () => require('../proxy/tunnel/setup') as typeof import('../proxy/tunnel/setup'),
);
const loadTakeover = lazy(() => require('./takeover') as typeof import('./takeover'));
const loadTls = lazy(() => require('node:tls') as typeof import('node:tls'));
export const loadContexts = lazy(
  () => require('../settings/trust/contexts') as typeof import('../settings/trust/contexts'),
);

/** Gives a held socket its connection. */
export type Connector = (held: Socket) => void;

/**
 * What connects a dial once its socket is held. Undefined if it goes direct, and Node connects it. `findRequest` is
 * given for a client that dials the configured proxy by itself, so that its request is ours to route.
 */
export function connectorFor(
  dial: DialContext,
  options: DialOptions,
  secure: boolean,
  findRequest?: FindRequest,
): Connector | undefined {
  if (findRequest) return (held) => loadTakeover().takeOver(held, options, dial, findRequest);
  const failure = secure ? trustFailure(dial, options) : undefined;
  const routed = failure ? { ...dial, routing: failing(failure) } : dial;
  return isDirect(routed.routing) ? undefined : (held) => loadRoute().routeSocket(held, options, routed);
}

/** Reports a dial that has no connector, when it has connected or failed. */
export function reportDirect(socket: Socket, { router, target, routing }: DialContext): Socket {
  const { settings } = router;
  const { reason } = routing as Decision;
  connectionReports(settings)?.watchDirect(settings, socket, target, reason);
  return socket;
}

/** Dials with nothing patched: `connect` is called with options that hold the socket, if it is to be routed. */
export function dialUnpatched(
  dial: DialContext,
  given: DialOptions,
  secure: boolean,
  connect: (options: DialOptions) => Socket,
): Socket {
  const options = withOptions(given, { [OWN_DIAL]: true });
  const { settings } = dial.router;
  if (secure && !given.ca && settings.addsCertificates()) {
    const { checkServerIdentity, createSecureContext } = loadTls();
    const asNodeWould = { minDHSize: 1024, checkServerIdentity, ...given };
    if (!trustFailure(dial, given))
      options.secureContext ??= loadContexts().createContext(createSecureContext, settings, asNodeWould);
  }
  const takesOver = dial.toProxy && dial.router.proxyAt(dial.target);
  const connector = connectorFor(dial, options, secure, takesOver ? () => undefined : undefined);
  if (!connector) return reportDirect(connect(options), dial);
  const socket = unmocked(() => connect(heldOptions(options, secure)));
  connector(socket);
  dial.onHeld?.(socket);
  return socket;
}

function heldOptions(options: DialOptions, secure: boolean): DialOptions {
  const { host = '', servername } = options;
  if (!secure || servername || !loadNet().isIP(host)) return holding(options);
  // The certificate is checked against the address, not against the spelling that holds the socket.
  const check = options.checkServerIdentity ?? loadTls().checkServerIdentity;
  return { ...holding(options), checkServerIdentity: (_, certificate) => check(host, certificate) };
}

/** A `ca` setting that cannot be read fails the connections that would rely on it. */
function trustFailure({ router }: DialContext, options: DialOptions): Error | undefined {
  try {
    if (!options.ca && !options.secureContext) router.settings.certificates();
    return undefined;
  } catch (error) {
    return error as Error;
  }
}
