import type { Socket, TcpNetConnectOpts } from 'node:net';
import { lazy } from '../common/lazy';
import { setImmediate } from '../common/timers';
import { isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { speaksHttp } from '../settings/proxy-url';
import { ConnectionSetup } from '../tunnel/setup';
import type { Destination } from '../forward/forwarder';
import type { ConnectParams } from '../tunnel/route-attempt';
import { openTunnel } from '../tunnel/route';
import type { DialContext } from './dial-context';
import { isMockPassthrough } from '../compat/mocks';
import { adoptAsIs, adoptUnderTls, canMoveHandles, deliver, dropHandle, showPeer } from '../internals/handle';
import { nameTrustRemedyOn } from '../trust/remedy';
import { announceConnected, markHeld } from './hold';
import { type SocketBridge, failSocket, mirror } from './bridge';
import { isTls, mirrorTls, bridgeFor } from './tls-bridge';

const loadToOrigin = lazy(() => require('../forward/to-origin') as typeof import('../forward/to-origin'));

/**
 * Finishes, by its route, the connection of a socket that was left `connecting`. The client has the socket
 * all along, so its pool limits, time-outs and `destroy()` work as they do on any other.
 */
export function routeSocket(
  socket: Socket,
  options: Partial<TcpNetConnectOpts>,
  router: Router,
  dial: DialContext,
): void {
  const { target, routing, opaque } = dial;
  const params: ConnectParams = { settings: router.settings, target, socketOptions: options };
  markHeld(socket);
  Object.assign(socket, { _host: target.host });
  if (isTls(socket)) nameTrustRemedyOn(socket, router.settings, options);

  const mayMeetHttpProxy = !isDecided(routing) || routing.routes.some((route) => speaksHttp(route.at(-1)));
  if (target.scheme === 'http' && !opaque && !isTls(socket) && mayMeetHttpProxy) {
    return forward(socket, bridgeFor(socket), router, { params, routing });
  }
  const bridge = canMoveHandles ? undefined : bridgeFor(socket);
  // TLS that the client puts on a plain socket now would bind to the handle that we are about to replace.
  if (!bridge && !isTls(socket) && opaque !== 'h2') dropHandle(socket);

  const setup = new ConnectionSetup(params);
  const cancel = (): void => setup.cancel();
  socket.once('close', cancel);
  openTunnel(setup, routing).then(
    (tunnel) => {
      socket.off('close', cancel);
      showPeer(socket, target, tunnel);
      // Outside the promise, so that an error in the client's listeners is thrown as Node would throw it.
      process.nextTick(attach, socket, tunnel, options, bridge);
    },
    (error: unknown) => failSocket(socket, error),
  );
}

function attach(
  socket: Socket,
  tunnel: Socket,
  options: Partial<TcpNetConnectOpts>,
  bridge?: SocketBridge,
): void {
  if (socket.destroyed) return void tunnel.destroy();
  if (tunnel.destroyed) return void socket.destroy(tunnel.errored ?? undefined);
  if (bridge && isTls(socket)) return mirrorTls(socket, bridge, tunnel, options);
  let early: Buffer | null = null;
  if (bridge) bridge.use(mirror(bridge, tunnel));
  else if (isTls(socket)) adoptUnderTls(socket, tunnel);
  else early = adoptAsIs(socket, tunnel);
  announceConnected(socket);
  if (early && !socket.destroyed) deliver(socket, early);
}

/** Puts a forwarder behind the socket, for requests to one origin. */
function forward(socket: Socket, bridge: SocketBridge, router: Router, first: Destination): void {
  const forwarder = loadToOrigin().forwarderToOrigin(bridge, router, first);
  if (socket.connecting) {
    // A mock's passthrough takes the handle at `connect`, and we have none. Without the event it relays bytes.
    const connected = (): void =>
      process.nextTick(() => isMockPassthrough(socket) || announceConnected(socket));
    // A script or function chooses by the URL, which only the first request will show.
    if (isDecided(first.routing)) forwarder.connect(first, connected);
    else setImmediate(connected);
  }
  bridge.use(forwarder);
}
