import { type AddressInfo, type Socket, createServer } from 'node:net';
import { ProxyError, messageOf } from '../common/errors';
import { suspendBlockList } from '../internals/socket';
import { connectHeld } from './hold';
import { failSocket } from './outcome';

const HOST = '127.0.0.1';

/** Has Node connect a held socket to a port that is open for it alone, and calls `onPeer` with our end. */
export function connectOverLoopback(socket: Socket, onPeer: (peer: Socket) => void): void {
  const server = createServer({ allowHalfOpen: true, noDelay: true });
  const peers = new Set<Socket>();
  let ownPort: number | undefined;
  const close = (): void => {
    server.close();
    for (const stranger of peers) stranger.destroy();
  };
  // Any process of the machine can reach the port, so the client is told by its own. Either end may be ready first.
  const match = (): void => {
    const peer = [...peers].find(
      ({ remoteAddress, remotePort }) => remoteAddress === HOST && remotePort === ownPort,
    );
    if (!peer) return;
    peers.delete(peer);
    close();
    onPeer(peer);
  };
  server.on('connection', (peer) => (peers.add(peer.on('error', () => {})), match()));
  server.on('error', (cause) => failSocket(socket, noLoopback(cause)));
  socket.once('close', close);
  socket.prependOnceListener('connect', () => {
    ownPort = socket.off('close', close).localPort;
    if (ownPort === undefined)
      return (close(), failSocket(socket, noLoopback('the socket shows no local port')));
    match();
  });
  server.listen({ host: HOST, port: 0, exclusive: true }, () => {
    if (socket.destroyed) return close();
    // The client's checks are for its target, and have been made.
    const restore = suspendChecks(socket);
    connectHeld(socket, {
      __proto__: null,
      host: HOST,
      port: (server.address() as AddressInfo).port,
    } as object);
    process.nextTick(restore);
  });
}

/** Keeps the address on loopback from the socket's `blockList` and listeners. Returns the way to end that. */
function suspendChecks(socket: Socket): () => void {
  const listeners = socket.rawListeners('connectionAttempt') as (() => void)[];
  const restoreBlockList = suspendBlockList(socket);
  socket.removeAllListeners('connectionAttempt');
  return () => {
    restoreBlockList();
    for (const listener of listeners) socket.on('connectionAttempt', listener);
  };
}

function noLoopback(cause: unknown): ProxyError {
  const message =
    `This connection has to reach its proxy by way of a port on ${HOST}, which cannot be opened (${messageOf(cause)}). ` +
    'Allow the process to listen on loopback, and see what "proxywide doctor" says of this Node.';
  return new ProxyError('ERR_PROXY_CONFIG', message, { cause });
}
