import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import type { Downstream } from '../forward/ends';
import { canMoveHandles } from '../internals/handle-check';
import { isInterceptorsSocket } from '../internals/mocks';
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
  if (!canMoveHandles() || (!isTls(socket) && (options.onread || readsIntoBuffer(socket)))) {
    const client = new (loadLoopback().LoopbackBridge)(socket, onConnection);
    return { client, open: () => client.open() };
  }
  const client = new SocketBridge(socket, onConnection);
  const open = (): void => {
    // A mock's passthrough takes the handle at `connect`, and there is none. Without the event it relays bytes.
    if (isInterceptorsSocket(socket)) return;
    announceConnected(socket);
    if (isTls(socket) && !socket.destroyed) announceSecure(socket);
  };
  return { client, open };
}
