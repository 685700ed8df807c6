import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import { setDialledHost } from '../internals/socket';
import { isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { speaksHttp } from '../settings/proxy-url';
import type { DialContext, DialOptions } from './dial-context';
import { SocketGuard } from './guard';
import { isTls, markHeld } from './hold';
import { tunnelSocket } from './tunnelled';

const loadForwarded = lazy(() => require('./forwarded') as typeof import('./forwarded'));

/**
 * Finishes the connection of a held socket by its route. The client has the socket all along, so its pool
 * limits, time-outs and `destroy()` work as they do on any other.
 */
export function routeSocket(socket: Socket, options: DialOptions, router: Router, dial: DialContext): void {
  markHeld(socket);
  setDialledHost(socket, options.host || 'localhost');
  const guard = new SocketGuard(socket, options);
  const params = { settings: router.settings, target: dial.target, socketOptions: guard.options, guard };
  if (mayBeForwarded(socket, dial)) loadForwarded().forwardSocket(socket, router, params, dial.routing);
  else tunnelSocket(socket, params, dial);
}

/** Whether it carries plain HTTP, which an HTTP proxy forwards without a tunnel. */
function mayBeForwarded(socket: Socket, { target, routing, needsTunnel }: DialContext): boolean {
  if (target.scheme !== 'http' || needsTunnel || isTls(socket)) return false;
  return !isDecided(routing) || routing.routes.some((route) => speaksHttp(route.at(-1)));
}
