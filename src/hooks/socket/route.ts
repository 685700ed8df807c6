import { type EventEmitter, errorMonitor } from 'node:events';
import type { Socket, TcpNetConnectOpts } from 'node:net';
import { isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { schemeOf } from '../../routing/target';
import { speaksHttp } from '../../settings/proxy-url';
import { Attempt } from '../../tunnel/attempt';
import type { Aim } from '../../tunnel/forward/forwarder';
import type { RequestHead } from '../../tunnel/forward/request-head';
import type { Job } from '../../tunnel/leg';
import { openTunnel } from '../../tunnel/route';
import type { Intent } from '../intent';
import { isMockPassthrough } from '../mocks';
import { adoptAsIs, adoptUnderTls, canMoveHandles, deliver, dropHandle, showPeer } from './handle';
import { announceConnected, markHeld } from './hold';
import { type StandIn, failSocket, mirror } from './stand-in';
import { isTls, mirrorTls, standInFor } from './tls-stand-in';

/**
 * Finishes, by its route, the connection of a socket that was left `connecting`. The client has the socket
 * all along, so its pool limits, time-outs and `destroy()` work as they do on any other.
 */
export function routeSocket(
  socket: Socket,
  options: Partial<TcpNetConnectOpts>,
  router: Router,
  intent: Intent,
): void {
  const { target, plan, opaque } = intent;
  const job: Job = { settings: router.settings, target, socketOptions: options };
  markHeld(socket);
  Object.assign(socket, { _host: target.host });
  if (isTls(socket)) nameTrustRemedyOn(socket);

  const mayMeetHttpProxy = !isDecided(plan) || plan.routes.some((route) => speaksHttp(route.at(-1)));
  if (target.scheme === 'http' && !opaque && !isTls(socket) && mayMeetHttpProxy) {
    return forward(socket, standInFor(socket), router, { job, plan });
  }
  const standIn = canMoveHandles ? undefined : standInFor(socket);
  // TLS that the client puts on a plain socket now would bind to the handle that we are about to replace.
  if (!standIn && !isTls(socket) && opaque !== 'h2') dropHandle(socket);

  const attempt = new Attempt(job);
  const cancel = (): void => attempt.cancel();
  socket.once('close', cancel);
  openTunnel(attempt, plan).then(
    (tunnel) => {
      socket.off('close', cancel);
      showPeer(socket, target, tunnel);
      // Outside the promise, so that an error in the client's listeners is thrown as Node would throw it.
      process.nextTick(attach, socket, tunnel, options, standIn);
    },
    (error: unknown) => failSocket(socket, error),
  );
}

function attach(
  socket: Socket,
  tunnel: Socket,
  options: Partial<TcpNetConnectOpts>,
  standIn?: StandIn,
): void {
  if (socket.destroyed) return void tunnel.destroy();
  if (tunnel.destroyed) return void socket.destroy(tunnel.errored ?? undefined);
  if (standIn && isTls(socket)) return mirrorTls(socket, standIn, tunnel, options);
  let early: Buffer | null = null;
  if (standIn) standIn.use(mirror(standIn, tunnel));
  else if (isTls(socket)) adoptUnderTls(socket, tunnel);
  else early = adoptAsIs(socket, tunnel);
  announceConnected(socket);
  if (early && !socket.destroyed) deliver(socket, early);
}

/** Puts a forwarder behind the socket, for requests to one origin. */
export function forward(socket: Socket, standIn: StandIn, router: Router, first: Aim): void {
  const { Forwarder } =
    require('../../tunnel/forward/forwarder') as typeof import('../../tunnel/forward/forwarder');
  const { job, plan } = first;
  const aim = (head?: RequestHead): Aim => {
    if (!head || (isDecided(plan) && head.upgrade === undefined)) return first;
    const target = { ...job.target, scheme: schemeOf(false, head.upgrade), path: head.path };
    return { job: { ...job, target }, plan: target.scheme === 'ws' ? router.plan(target) : plan };
  };
  const forwarder = new Forwarder(standIn, aim);
  if (socket.connecting) {
    // A mock's passthrough takes the handle at `connect`, and we have none. Without the event it relays bytes.
    const connected = (): void =>
      process.nextTick(() => isMockPassthrough(socket) || announceConnected(socket));
    // A script or function chooses by the URL, which only the first request will show.
    if (isDecided(plan)) forwarder.connect(first, connected);
    else setImmediate(connected);
  }
  standIn.use(forwarder);
}

/** An inspecting proxy shows as an unknown issuer. The error keeps Node's code and gains the remedy. */
export function nameTrustRemedyOn(emitter: EventEmitter): void {
  emitter.on(errorMonitor, nameTrustRemedy);
}

function nameTrustRemedy(error: unknown): void {
  const { isUnknownIssuer, TRUST_REMEDY } = require('../../secure') as typeof import('../../secure');
  if (!(error instanceof Error) || !isUnknownIssuer(error) || error.message.includes('PROXYWIDE_CA')) return;
  const message = `${error.message}. If the proxy inspects TLS, ${TRUST_REMEDY}`;
  Object.assign(error, { stack: error.stack?.replace(error.message, message), message });
}
