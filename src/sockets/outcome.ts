import { type Socket, isIP } from 'node:net';
import { reportError } from '../common/events';
import { setImmediate } from '../common/timers';
import { type TcpOptions, refreshTimeout, setConnecting, setPeer } from '../internals/socket';
import type { Address } from '../settings/host';
import { endHold } from './hold';

// What a client sees when the hold of its socket ends.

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
