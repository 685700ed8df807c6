import { type Socket, type TcpNetConnectOpts, isIP } from 'node:net';

/**
 * Options with which `connect()` leaves a socket `connecting` and dials nothing: it asks a look-up that
 * never answers. An address would skip the look-up, so it is spelled as a name that URLs read as the same.
 */
export function holding<Options extends Partial<TcpNetConnectOpts>>(
  options: Options,
  onLookup = (): void => {},
): Options {
  const { host = 'localhost' } = options;
  const family = isIP(host);
  const name = family === 4 ? `${host}.` : family === 6 ? `[${host}]` : host;
  return { ...options, host: name, autoSelectFamily: false, lookup: onLookup };
}

const held = new WeakSet<Socket>();

/** What Node does when a connection is made. */
export function announceConnected(socket: Socket): void {
  if (socket.destroyed) return;
  held.delete(socket);
  (socket as { connecting: boolean }).connecting = false;
  refreshTimeout(socket);
  socket.emit('connect');
  socket.emit('ready');
  if (!socket.isPaused()) socket.read(0);
}

/** Tells the socket's idle timer that there was traffic. */
export function refreshTimeout(socket: Socket): void {
  (socket as { _unrefTimer?(): void })._unrefTimer?.();
}

export function markHeld(socket: Socket): void {
  held.add(socket);
}

/** The socket is waiting for a route of ours. */
export function isHeld(socket: Socket): boolean {
  return socket.connecting && held.has(socket);
}
