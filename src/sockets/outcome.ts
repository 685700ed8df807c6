import { type Socket, isIP } from 'node:net';
import { reportError } from '../common/events';
import { setImmediate } from '../common/timers';
import { type Counts, adoptAsIs, adoptUnderTls, isUnreferenced } from '../internals/handle';
import { type TcpOptions, refreshTimeout, setConnecting, setPeer, tcpOptionsOf } from '../internals/socket';
import { readAll } from '../proxy/tunnel/reply';
import type { Address } from '../settings/host';
import { endHold, isTls } from './hold';

// The end of a socket's hold: the move of its tunnel's handle, and what the client then sees.

/** Does what Node does when a connection is made. */
export function announceConnected(socket: Socket): void {
  if (socket.destroyed) return;
  endHold(socket);
  setConnecting(socket, false);
  refreshTimeout(socket);
  socket.emit('connect');
  socket.emit('ready');
  if (!socket.isPaused()) socket.read(0);
}

/** Fails the socket. Not in this turn: the client may have yet to listen for errors. */
export function failSocket(socket: Socket, error: unknown): void {
  if (socket.destroyed) return;
  reportError(error);
  setImmediate(() => socket.destroy(error as Error | undefined));
}

/** Shows the peer's port, and its address if that is known here, since clients compare them with what they asked for. */
export function showPeer(socket: Socket, { host, port }: Address, connection: Socket): void {
  setPeer(socket, isIP(host) ? host : (connection.remoteAddress ?? ''), port);
}

type Tunable = Socket & {
  setKeepAlive(...settings: unknown[]): unknown;
  setTypeOfService?(value: number): unknown;
};

/** Gives a connection the TCP options that the client has asked for. */
export function applyTcpOptions(connection: Socket, { noDelay, keepAlive, typeOfService }: TcpOptions): void {
  const tunable = connection as Tunable;
  tunable.setNoDelay(noDelay);
  if (keepAlive) tunable.setKeepAlive(...keepAlive);
  if (typeOfService !== undefined) tunable.setTypeOfService?.(typeOfService);
}

// Moves a tunnel's connection to the client's socket. From then on no byte passes through our code.

/** Takes all that the tunnel has read ahead. */
function readAhead(tunnel: Socket): Buffer | null {
  const bytes = readAll(tunnel);
  // This has it emit `end`, if that came too.
  tunnel.read(0);
  return bytes;
}

/** Starts a held TLS socket's own handshake on the tunnel. */
export function adoptForTls(socket: Socket, tunnel: Socket): void {
  const wasUnreferenced = isUnreferenced(socket);
  applyTcpOptions(tunnel, tcpOptionsOf(socket));
  adoptUnderTls(socket, tunnel, readAhead(tunnel));
  tunnel.on('error', (error) => socket.destroy(error)).on('close', () => socket.destroy());
  passOnEnd(tunnel, socket);
  if (wasUnreferenced) socket.unref();
}

/** Gives a socket the tunnel's bytes as they are. Returns those that were read ahead, for the caller to deliver. */
export function adoptPlain(
  socket: Socket,
  tunnel: Socket,
  counts: Counts = { read: 0, written: 0 },
): Buffer | null {
  const wasUnreferenced = isUnreferenced(socket);
  const early = readAhead(tunnel);
  applyTcpOptions(tunnel, tcpOptionsOf(socket));
  adoptAsIs(socket, tunnel, { read: counts.read + (early?.length ?? 0), written: counts.written });
  passOnEnd(tunnel, socket);
  if (wasUnreferenced) socket.unref();
  // Node can reset only bare TCP, and would throw where the hop to the proxy is TLS.
  if (isTls(tunnel))
    Object.defineProperty(socket, 'resetAndDestroy', {
      value: () => socket.destroy(),
      writable: true,
      configurable: true,
    });
  return early;
}

/** Passes the tunnel's end on to the socket, since the handle does not report an end twice. */
function passOnEnd(tunnel: Socket, socket: Socket): void {
  tunnel.allowHalfOpen = true;
  const end = (): void => {
    socket.push(null);
    socket.read(0);
  };
  if (tunnel.readableEnded) process.nextTick(end);
  else tunnel.once('end', end);
}
