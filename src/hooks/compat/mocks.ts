import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import { isInterceptorsSocket, isRequestInterceptorActive } from '../../internals/mocks';
import { type Address, authority } from '../../settings/host';
import type { DialContext } from '../../sockets/dial-context';

const loadHandle = lazy(() => require('../../internals/handle') as typeof import('../../internals/handle'));

// nock 15 and msw 3 patch `connect()` as we do. They turn the client's socket into a façade that never
// dials, and for a request that no mock takes they open a second socket, the passthrough. We route that one.

export function isMockFacade(socket: Socket): boolean {
  return Object.hasOwn(socket, 'connect') && isInterceptorsSocket(socket);
}

const contexts = new BoundedMap<string, DialContext>(200);
let isWatching = false;
/** The socket that is inside Node's `connect()` now. */
let dialling: Socket | undefined;

/** True for a façade, whose context is then kept for its passthrough, which comes later and without one. */
export function deferToPassthrough(socket: Socket, address: Address, dial: DialContext): boolean {
  if (!isMockFacade(socket)) return false;
  contexts.set(authority(address), dial);
  if (!isWatching)
    subscribe('net.client.socket', (message) => {
      dialling = (message as { socket: Socket }).socket;
      void Promise.resolve().then(() => (dialling = undefined));
    });
  isWatching = true;
  return true;
}

export function passthroughContext(address: Address): DialContext | undefined {
  return isWatching ? contexts.get(authority(address)) : undefined;
}

/**
 * Holds a socket by `hold`, and calls `connector` for the one that is really held. That is the passthrough if a mock
 * that was loaded before us makes a façade of the socket, beneath our patch.
 */
export function holdBesideMocks(
  socket: Socket,
  hold: (onLookup: () => void) => unknown,
  connector: (held: Socket) => void,
): void {
  let isFacade = false;
  hold(() => isFacade && dialling && connector(dialling));
  isFacade = isMockFacade(socket);
  if (!isFacade) connector(socket);
  // nock 14 and msw 2 patch `http.request()` instead, and want a handle on the socket that they dial.
  if (isRequestInterceptorActive()) loadHandle().lendHandleToMock(socket);
}
