import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import type { Downstream } from '../forward/ends';
import { canMoveHandles } from '../internals/handle-check';
import { isInterceptorsSocket, isSocketInterceptorLoaded } from '../internals/mocks';
import { announceSecure, readsIntoBuffer } from '../internals/socket';
import { SocketBridge } from './bridge';
import type { DialOptions } from './dial-context';
import { isTls } from './hold';
import { announceConnected } from './outcome';

const loadLoopback = lazy(() => require('./loopback') as typeof import('./loopback'));

export interface BridgedSocket {
  readonly client: Downstream;
  /** Lets the socket emit `connect`. */
  open(): void;
}

/** Makes a held socket the client's end of a forwarder: in memory if it can be, else over loopback. */
export function bridge(
  socket: Socket,
  options: DialOptions,
  onConnection: (connection: Socket) => void,
): BridgedSocket {
  if (!canMoveHandles() || (!isTls(socket) && needsHandle(socket, options))) {
    const client = new (loadLoopback().LoopbackBridge)(socket, onConnection);
    return { client, open: () => client.open() };
  }
  const client = new SocketBridge(socket, onConnection);
  const open = (): void => {
    // A mock's TLS passthrough takes the handle at `connect`, and there is none. Without the event it relays bytes.
    if (isInterceptorsSocket(socket)) return client.open();
    announceConnected(socket);
    if (isTls(socket) && !socket.destroyed) announceSecure(socket);
    client.open();
  };
  return { client, open };
}

/** `onread` is served from the handle, and a mock takes the handle of a connection that it lets pass. */
function needsHandle(socket: Socket, options: DialOptions): boolean {
  return Boolean(options.onread) || readsIntoBuffer(socket) || isSocketInterceptorLoaded();
}
