import type { Socket } from 'node:net';
import type { ConnectionOptions, TLSSocket } from 'node:tls';
import { lazy } from '../common/lazy';
import { announceConnected } from './hold';
import { SocketBridge, mirror } from './bridge';

const loadTls = lazy(() => require('node:tls') as typeof import('node:tls'));

const METHODS = [
  'exportKeyingMaterial',
  'getCertificate',
  'getCipher',
  'getEphemeralKeyInfo',
  'getFinished',
  'getPeerCertificate',
  'getPeerFinished',
  'getPeerX509Certificate',
  'getProtocol',
  'getSession',
  'getSharedSigalgs',
  'getTLSTicket',
  'getX509Certificate',
  'isSessionReused',
] as const;

export function isTls(socket: Socket): socket is TLSSocket {
  return (socket as Partial<TLSSocket>).encrypted === true;
}

/** A bridge for either kind of socket. A TLS one does no TLS of its own from here on. */
export function bridgeFor(socket: Socket): SocketBridge {
  // `tls.connect()` goes on to call these, and they need the handle.
  if (isTls(socket)) Object.assign(socket, { setServername() {}, setSession() {}, _start() {} });
  return new SocketBridge(socket);
}

/** What Node does when a TLS handshake has ended. */
export function announceSecure(socket: TLSSocket, state: Partial<TLSSocket>): void {
  if (socket.destroyed) return;
  for (const listener of socket.listeners('end')) {
    // It takes any end of the stream for a failed handshake.
    if (listener.name === 'onConnectEnd') socket.off('end', listener as () => void);
  }
  Object.assign(socket, state, { secureConnecting: false });
  socket.emit('secureConnect');
}

/** For a Node that cannot move handles: a second TLS socket does the work, and the client's mirrors it. */
export function mirrorTls(
  socket: TLSSocket,
  bridge: SocketBridge,
  tunnel: Socket,
  options: ConnectionOptions,
): void {
  const tls = loadTls();
  const real = tls.connect({ ...options, socket: tunnel });
  for (const name of METHODS) Object.assign(socket, { [name]: real[name].bind(real) });
  for (const event of ['session', 'OCSPResponse']) real.on(event, (value) => socket.emit(event, value));
  real.once('secureConnect', () => {
    const { authorized, authorizationError, alpnProtocol, servername } = real;
    announceSecure(socket, { authorized, authorizationError, alpnProtocol, servername });
  });
  bridge.use(mirror(bridge, real));
  announceConnected(socket);
}
