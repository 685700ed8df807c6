import { errorMonitor } from 'node:events';
import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import {
  canMoveHandles,
  http2ReaderOf,
  isUnderTls,
  moveAsIs,
  moveUnderTls,
  passOnPeer,
} from '../internals/handle';
import { announceConnected, readsIntoBuffer, setDialledHost, showPeer } from '../internals/socket';
import { tunnelProxies } from '../proxy/tunnel/route';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { connectionReports, isDecided, isDirect } from '../routing/decision';
import { speaksHttp } from '../settings/host';
import type { DialContext, DialOptions } from './dial-context';
import { type GuardedParams, SocketGuard } from './guard';
import { connectHeld, failSocket, heldSockets, isTls } from './hold';

const loadForwarded = lazy(() => require('./forwarded') as typeof import('./forwarded'));
const loadLoopback = lazy(() => require('./loopback') as typeof import('./loopback'));
const loadRemedy = lazy(
  () => require('../settings/trust/remedy') as typeof import('../settings/trust/remedy'),
);

/**
 * Finishes the connection of a held socket by its route. The client has the socket all along, so its pool
 * limits, time-outs and `destroy()` work as they do on any other.
 */
export function routeSocket(socket: Socket, options: DialOptions, dial: DialContext): void {
  heldSockets.add(socket);
  setDialledHost(socket, options.host || 'localhost');
  const guard = new SocketGuard(socket, options);
  const settings = dial.router.settingsOf(dial.routing);
  const params = { settings, target: dial.target, socketOptions: guard.options, guard };
  if (mayBeForwarded(socket, dial)) loadForwarded().forwardSocket(socket, params, dial);
  else tunnelSocket(socket, params, dial);
}

/** Whether it carries plain HTTP, which an HTTP proxy forwards without a tunnel. */
function mayBeForwarded(socket: Socket, { target, routing, needsTunnel }: DialContext): boolean {
  if (target.scheme !== 'http' || needsTunnel || isTls(socket)) return false;
  return !isDecided(routing) || routing.routes.some((route) => speaksHttp(route.at(-1)));
}

/** Opens a tunnel on a second socket, and gives it to the held one. */
function tunnelSocket(socket: Socket, params: GuardedParams, dial: DialContext): void {
  const setup = new ConnectionSetup(params);
  const cancel = (): void => setup.cancel();
  const open = async (): Promise<Socket | undefined> => {
    const decision = isDecided(dial.routing) ? dial.routing : await setup.decide(dial.routing);
    if (!isDirect(decision)) return setup.tunnel(decision);
    connectionReports(params.settings)?.watchDirect(params.settings, socket, dial.target, decision.reason);
    return undefined;
  };
  socket.once('close', cancel);
  open().then(
    // Outside the promise, so that an error in the client's listeners is thrown as Node would throw it.
    (tunnel) => process.nextTick(attach, socket.off('close', cancel), tunnel, params, dial),
    (error: unknown) => failSocket(socket.off('close', cancel), error),
  );
}

/** Gives the held socket its tunnel. With none, a script or function has chosen no proxy, and Node connects it. */
function attach(socket: Socket, tunnel: Socket | undefined, params: GuardedParams, dial: DialContext): void {
  if (socket.destroyed) return void tunnel?.destroy();
  if (isTls(socket)) nameHandshakeRemedy(socket, params, tunnel && tunnelProxies.get(tunnel));
  if (!tunnel) return connectHeld(socket, params.guard.options);
  if (tunnel.destroyed) return void socket.destroy(tunnel.errored ?? undefined);

  showPeer(socket, params.guard.peerFor(params.target), tunnel);
  if (!canAdopt(socket, tunnel, dial)) {
    const bridge = new (loadLoopback().LoopbackBridge)(socket, () => {});
    if (canMoveHandles) passOnPeer(socket);
    bridge.join(tunnel);
    return bridge.open();
  }
  if (isTls(socket)) moveUnderTls(tunnel, socket);
  const early = isTls(socket) ? null : moveAsIs(tunnel, socket, { bytesRead: 0, bytesWritten: 0 });
  passOnPeer(socket);
  announceConnected(socket);
  if (!early || socket.destroyed) return;
  const reader = http2ReaderOf(socket);
  if (reader) reader.receive(early);
  else socket.push(early);
}

/** Whether the tunnel's handle can move to the socket. */
function canAdopt(socket: Socket, tunnel: Socket, dial: DialContext): boolean {
  if (!canMoveHandles || isUnderTls(socket)) return false;
  if (isTls(socket) || tunnel.readableLength === 0) return true;
  // Bytes that came with the proxy's answer have to reach a client that reads past the stream.
  if (readsIntoBuffer(socket)) return false;
  return dial.needsTunnel !== 'h2' || http2ReaderOf(socket) !== undefined;
}

/** Adds a remedy to an error of the TLS handshake: an inspecting proxy's unknown issuer, or a tunnel that was closed. */
function nameHandshakeRemedy(socket: Socket, { settings, guard }: GuardedParams, proxy?: string): void {
  const onError = (error: unknown): void => {
    loadRemedy().addTrustRemedy(error, settings, guard.options);
    if (proxy) loadRemedy().addHangUpRemedy(error, proxy);
  };
  socket
    .on(errorMonitor as never, onError)
    .prependOnceListener('secureConnect', () => socket.off(errorMonitor, onError));
}
