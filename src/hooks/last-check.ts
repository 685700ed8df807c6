// The last check: a request that is to be proxied fails, rather than leave on a connection that was not routed.
import type { Socket } from 'node:net';
import { ProxyError, forTarget } from '../common/errors';
import { reportError } from '../common/events';
import { isOutermost } from '../common/patch';
import { hasHandle, socketBeneath } from '../internals/http';
import { isDecided, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Address, authority } from '../settings/host';
import type { DialContext } from '../sockets/dial-context';
import { isMockFacade } from './compat/mocks';
import { state } from './state';

/** Each socket that has passed our `connect()`. For one that was taken for other TCP, it has the address. */
export const dialled = new WeakMap<Socket, Address | 'identified'>();

/** What our `connect()` has seen of a socket, or of the one beneath its TLS. */
export function dialOf(socket: Socket | undefined): Address | 'identified' | undefined {
  return socket && (dialled.get(socket) ?? dialOf(socketBeneath(socket)));
}

/** Whether a request's new socket needs the check: it was taken for other TCP, or may have been dialled past us. */
export function mayEscape(socket: Socket): boolean {
  const dial = dialOf(socket);
  return dial ? dial !== 'identified' : !isOutermost(state.socketPrototype, 'connect');
}

/** Checks a request's new socket. Calls `proceed` with the refusal or with none, at once unless a script has to be asked. */
export function checkSocket(dial: DialContext, socket: Socket, proceed: (refusal?: Error) => void): void {
  const { router, target, routing } = dial;
  const bottom = socketBeneath(socket) ?? socket;
  const address = dialOf(socket) as Address | undefined;
  // A socket that has read something has carried a handshake with a proxy of the program's own.
  const isUnused = !socket.readableDidRead && !bottom.readableDidRead && !isMockFacade(socket);
  const isForTarget = address
    ? address.port === target.port && !router.bypass(address)
    : hasHandle(bottom) && (bottom.connecting || bottom.remotePort === target.port);
  if (!isUnused || !isForTarget || isDirect(routing)) return proceed();

  const refuse = (): void => proceed(address ? dialledByItself(target, address) : dialledPastUs(target));
  if (isDecided(routing)) return refuse();
  // The request is not there to hear of the socket's failure meanwhile.
  socket.on('error', () => {});
  routing
    .resolve(target)
    .then((decision) => (isDirect(decision) ? proceed(socket.errored ?? undefined) : refuse()), proceed);
}

/** The same for a socket that its client has already: what it writes waits, and a refusal destroys it. */
export function checkOpenSocket(dial: DialContext, socket: Socket): void {
  socket.cork();
  checkSocket(dial, socket, (refusal) => (refusal ? socket.destroy(refusal) : socket.uncork()));
}

/** Destroys a socket that grpc-js has dialled direct, unless it may go direct. */
export function checkGrpcSocket(router: Router, target: Address, socket: Socket): void {
  const address = dialOf(socket);
  if (typeof address !== 'object' || router.bypass(address)) return;
  if (isDirect(router.routingFor(router.targetOfTunnel(target)))) return;
  const what =
    'was about to pass the proxy by, since grpc-js cannot use the value of grpc_proxy. Unset that variable.';
  socket.destroy(refusal('ERR_PROXY_CONFIG', target, what));
}

function dialledPastUs(target: Address): ProxyError {
  if (state.fault) return reportError(forTarget(state.fault, authority(target)));
  const what =
    'cannot be sent to the proxy: net.Socket.prototype.connect has been replaced by a function that passes ours by. ' +
    'Load proxywide before the library that does so, or give the client createAgent() or createDispatcher().';
  return refusal('ERR_PROXY_CONFIG', target, what);
}

export function earlierConnection(target: Address): ProxyError {
  const what =
    'was about to pass the proxy by, on a connection from before bootstrap(). ' +
    'Send it again, and call bootstrap() before the first request.';
  return refusal('ECONNRESET', target, what);
}

function dialledByItself(target: Address, reached: Address): ProxyError {
  const what =
    `was about to pass the proxy by: its agent connected to ${authority(reached)} by itself. ` +
    'Have the agent pass its options on to net.connect(), set PROXYWIDE_SOCKETS=route, or add the host to NO_PROXY.';
  return refusal('ERR_PROXY_DENIED', target, what);
}

function refusal(code: ProxyError['code'], address: Address, what: string): ProxyError {
  const target = authority(address);
  return reportError(
    new ProxyError(code, `The request to ${target} ${what}`, { target, setting: 'noProxy' }),
  );
}
