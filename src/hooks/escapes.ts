// The last check: a request that is to be proxied fails, rather than leave on a connection that was dialled unseen.
import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { ProxyError } from '../common/errors';
import { reportError } from '../common/events';
import { socketBeneath } from '../internals/http';
import type { UndiciRequest } from '../internals/undici';
import { type Resolver, isDecided, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, targetOfAbsoluteForm } from '../routing/target';
import { type Address, authority } from '../settings/host';
import { type DispatchOptions, targetOfDispatch } from '../sockets/agents/dispatch';
import { isProxyRequest } from '../sockets/dial-context';
import { recordHolds } from '../sockets/hold';
import { isMockFacade } from './compat/mocks';
import type { Context } from './context';

type Proceed = (error?: Error) => void;

/** What is known of undici's origins and connections. */
interface UndiciConnections {
  readonly origins: { get(origin: string | URL): { targetOf(request: UndiciRequest): Target } | undefined };
  readonly seenSockets: WeakSet<Socket>;
  readonly unseenDials: WeakMap<Socket, Address>;
  letsFinish(request: UndiciRequest, socket: Socket): boolean;
}

/** Checks the socket that a request of `http` is about to get. Calls `proceed` with the refusal, or with none. */
export function checkSocket(
  context: Context,
  request: ClientRequest,
  socket: Socket,
  proceed: Proceed,
): void {
  const dialled = unusedDial(context, socket);
  const pending = dialled && context.pendingRequests.find({ host: request.host, port: dialled.port });
  if (!pending || isDirect(pending.dial.routing) || context.router.bypass(dialled)) return proceed();
  // An agent that has turned the path into an absolute URL has dialled a proxy of the program's own.
  if (request.path !== pending.path && targetOfAbsoluteForm(request.path)) return proceed();
  const { target, routing } = pending.dial;
  const refuse = (): void => proceed(dialledByItself(target, dialled));
  if (isDecided(routing)) return refuse();
  // The request is not there to hear of the socket's failure meanwhile.
  socket.on('error', () => {});
  unlessDirect(routing, target, refuse, (error) => proceed(error ?? socket.errored ?? undefined));
}

/** Returns the check for each request that undici is about to write. */
export function undiciCheck(
  context: Context,
  undici: UndiciConnections,
): (sent: { request: UndiciRequest; socket: Socket }) => void {
  const held = recordHolds();
  const isSeen = (socket: Socket | undefined): boolean =>
    socket !== undefined &&
    (undici.seenSockets.has(socket) || held.has(socket) || isSeen(socketBeneath(socket)));
  return ({ request, socket }) => {
    if (isSeen(socket) || isMockFacade(socket)) return;
    const target = undici.origins.get(request.origin)?.targetOf(request);
    if (!target || socket.remotePort !== target.port || isProxyRequest(request.method, request.path, target))
      return;
    const routing = context.router.routingByName(target, request.servername);
    const dialled = undici.unseenDials.get(socket);
    if (isDirect(routing) || (dialled && context.router.bypass(dialled))) return;
    if (!dialled && context.interceptsDials && undici.letsFinish(request, socket)) return;
    const refuse = (): void => {
      if (dialled) socket.destroy(dialledByItself(target, dialled));
      else socket.destroy(context.interceptsDials ? earlierConnection(target) : noWayIn(target));
    };
    // An earlier connection may be an HTTP/2 session, whose writes cannot be held back for a script.
    if (isDecided(routing) || !dialled) return refuse();
    socket.cork();
    unlessDirect(routing, target, refuse, (error) => (error ? socket.destroy(error) : socket.uncork()));
  };
}

/** Throws for a request of undici that needs a proxy, where no dial can be intercepted. */
export function refuseUnroutable(router: Router, options: DispatchOptions): void {
  const target = targetOfDispatch(options);
  if (target && !isDirect(router.routingFor(target))) throw noWayIn(target);
}

/** Where a socket that we left alone was dialled, unless it has carried a handshake with a proxy. Asked once for each. */
export function unusedDial({ leftAlone }: Context, top: Socket): Address | undefined {
  for (
    let socket: Socket | undefined = top;
    socket && !socket.readableDidRead;
    socket = socketBeneath(socket)
  ) {
    const dialled = leftAlone.get(socket);
    if (leftAlone.delete(socket)) return dialled;
  }
  return undefined;
}

/** Asks a script or function, which may yet say direct. `proceed` gets its failure, if it fails. */
function unlessDirect(
  routing: Resolver,
  target: Target,
  refuse: () => void,
  proceed: (error?: Error) => unknown,
): void {
  routing.resolve(target).then((decision) => (isDirect(decision) ? proceed() : refuse()), proceed);
}

function dialledByItself(address: Address, dialled: Address): ProxyError {
  return escapeError(
    'ERR_PROXY_DENIED',
    address,
    `was about to pass the proxy by: its agent connected to ${authority(dialled)} by itself. ` +
      'Have the agent pass its options on to net.connect(), set PROXYWIDE_SOCKETS=route, or add the host to NO_PROXY.',
  );
}

function earlierConnection(address: Address): ProxyError {
  return escapeError(
    'ECONNRESET',
    address,
    'was about to pass the proxy by, on a connection from before bootstrap(). ' +
      'Send it again, and call bootstrap() before the first request.',
  );
}

function noWayIn(address: Address): ProxyError {
  return escapeError(
    'ERR_PROXY_CONFIG',
    address,
    'cannot be sent to the proxy: net.Socket.prototype.connect, net.connect and tls.connect cannot be patched. ' +
      'Load proxywide before whatever freezes them, or give fetch a dispatcher from createDispatcher().',
  );
}

function escapeError(code: ProxyError['code'], address: Address, what: string): ProxyError {
  const target = authority(address);
  const error = new ProxyError(code, `The request to ${target} ${what}`, { target, setting: 'noProxy' });
  reportError(error);
  return error;
}
