import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import { whenQuiescent } from '../common/quiescence';
import type { Routing } from '../routing/decision';
import { type Address, authority } from '../settings/host';
import { type ProxyServer, speaksHttp } from '../settings/proxy-url';
import type { ConnectionSetup } from './setup';
import { dialDirect, dialProxy, secureProxy } from './dial';
import { hungUp, networkFailure, saysUnreachable, unreachable } from './failures';
import { httpConnect } from './http-connect';
import type { RouteAttempt } from './route-attempt';

const loadSocks = lazy(() => require('./socks') as typeof import('./socks'));

/** A quiescent socket that reaches the attempt's target. Bytes that the target has sent already wait in its buffer. */
export function openTunnel(setup: ConnectionSetup, routing: Routing): Promise<Socket> {
  return setup.run(routing, tunnelAlong);
}

export function tunnelAlong(attempt: RouteAttempt): Promise<Socket> {
  return attempt.route.length === 0
    ? dialDirect(attempt)
    : through(attempt, attempt.route.length - 1, attempt.params.target);
}

/** Connects to the route's proxy at `index`, by way of those before it. */
export async function reachProxy(attempt: RouteAttempt, index = attempt.route.length - 1): Promise<Socket> {
  const proxy = attempt.route[index] as ProxyServer;
  if (index === 0) attempt.proxy = proxy;
  const socket = index === 0 ? await dialProxy(attempt, proxy) : await reachOnward(attempt, index);
  // A second connection to the same proxy, as for a login, does not undo its answer on the first.
  if (attempt.proxy !== proxy || attempt.progress === 'dialling') attempt.progress = 'accepted';
  attempt.proxy = proxy;
  return proxy.scheme === 'https' ? secureProxy(attempt, socket, proxy) : socket;
}

/** If the proxy before it finds this one down, that is this one's failure, and a ground for the next route. */
async function reachOnward(attempt: RouteAttempt, index: number): Promise<Socket> {
  const [before, proxy] = attempt.route.slice(index - 1) as [ProxyServer, ProxyServer];
  try {
    return await through(attempt, index - 1, proxy);
  } catch (cause) {
    if (attempt.proxy !== before || !saysUnreachable(cause)) throw cause;
    attempt.proxy = proxy;
    attempt.progress = 'dialling';
    throw unreachable(attempt, 'EHOSTUNREACH', `cannot be reached by way of ${before.label}`, cause);
  }
}

async function through(attempt: RouteAttempt, index: number, destination: Address): Promise<Socket> {
  const proxy = attempt.route[index] as ProxyServer;
  const reach = (): Promise<Socket> => reachProxy(attempt, index);
  let socket: Socket;
  if (speaksHttp(proxy)) {
    socket = await httpConnect(attempt, await reach(), proxy, destination, reach);
  } else {
    const { socksRequest } = loadSocks();
    ({ socket } = await socksRequest(attempt, await reach(), proxy, 'connect', destination, reach));
    attempt.params.onStep?.('authentication', 'accepted in the SOCKS handshake');
  }
  await quiescence(attempt, socket);
  attempt.params.onStep?.('tunnel', `${proxy.label} connected us to ${authority(destination)}`);
  return socket;
}

async function quiescence(attempt: RouteAttempt, socket: Socket): Promise<void> {
  // A target that hangs up at once has still been reached.
  socket.allowHalfOpen = true;
  await new Promise<void>((resolve) => whenQuiescent(socket, resolve));
  socket.allowHalfOpen = false;
  if (socket.destroyed) throw socket.errored ? networkFailure(attempt, socket.errored) : hungUp(attempt);
}
