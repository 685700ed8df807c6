import type { Socket } from 'node:net';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import type { UndiciRequest } from '../../internals/undici';
import { isDirect } from '../../routing/decision';
import type { Router } from '../../routing/router';
import type { Target } from '../../routing/target';
import { authority } from '../../settings/host';
import { type DispatchOptions, targetOfDispatch } from '../../sockets/agents/dispatch';
import { isProxyRequest } from '../../sockets/dial-context';
import { recordHolds } from '../../sockets/hold';
import { isMockFacade } from '../compat/mocks';
import type { Context } from '../context';
import type { UndiciRouter } from './undici-router';

/** Returns the last check for undici. It fails a request that is about to go direct on a connection that we did not see. */
export function escapeCheck(
  context: Context,
  undici: UndiciRouter,
): (sent: { request: UndiciRequest; socket: Socket }) => void {
  const held = recordHolds();
  return ({ request, socket }) => {
    if (undici.seenSockets.has(socket) || held.has(socket) || isMockFacade(socket)) return;
    const target = undici.origins.get(request.origin)?.targetOf(request);
    if (!target || socket.remotePort !== target.port || isProxyRequest(request.method, request.path, target))
      return;
    if (isDirect(context.router.routingByName(target, request.servername))) return;
    const error = context.interceptsDials ? earlierConnection(target) : noWayIn(target);
    reportError(error);
    socket.destroy(error);
  };
}

/** Throws for a request that needs a proxy, where no dial can be intercepted. */
export function refuseUnroutable(router: Router, options: DispatchOptions): void {
  const target = targetOfDispatch(options);
  if (target && !isDirect(router.routingFor(target))) throw noWayIn(target);
}

function earlierConnection(address: Target): ProxyError {
  const target = authority(address);
  const message =
    `The request to ${target} was about to pass the proxy by, on a connection from before bootstrap(). ` +
    'Send it again, and call bootstrap() before the first request.';
  return new ProxyError('ECONNRESET', message, { target });
}

function noWayIn(address: Target): ProxyError {
  const target = authority(address);
  const message =
    `The request to ${target} cannot be sent to the proxy: net.Socket.prototype.connect, net.connect and tls.connect ` +
    'cannot be patched. Load proxywide before whatever freezes them, or give fetch a dispatcher from createDispatcher().';
  return new ProxyError('ERR_PROXY_CONFIG', message, { target });
}
