import type { Socket } from 'node:net';
import { whenQuiescent } from '../quiescence';
import type { Plan } from '../routing/decision';
import { type Address, authority } from '../settings/host';
import { type ProxyServer, speaksHttp } from '../settings/proxy-url';
import type { Attempt } from './attempt';
import { dialDirect, dialProxy, secureProxy } from './dial';
import { failure, hungUp, networkFailure, saysUnreachable } from './failures';
import { httpConnect } from './http-connect';
import type { Leg } from './leg';

/** A quiescent socket that reaches the attempt's target. Bytes that the target has sent already wait in its buffer. */
export function openTunnel(attempt: Attempt, plan: Plan): Promise<Socket> {
  return attempt.run(plan, tunnelAlong);
}

export function tunnelAlong(leg: Leg): Promise<Socket> {
  return leg.route.length === 0 ? dialDirect(leg) : through(leg, leg.route.length - 1, leg.job.target);
}

/** Connects to the route's proxy at `index`, by way of those before it. */
export async function reachProxy(leg: Leg, index = leg.route.length - 1): Promise<Socket> {
  const proxy = leg.route[index] as ProxyServer;
  if (index === 0) leg.proxy = proxy;
  const socket = index === 0 ? await dialProxy(leg, proxy) : await reachOnward(leg, index);
  leg.proxy = proxy;
  leg.reached = false;
  return proxy.scheme === 'https' ? secureProxy(leg, socket, proxy) : socket;
}

/** If the proxy before it finds this one down, that is this one's failure, and a ground for the next route. */
async function reachOnward(leg: Leg, index: number): Promise<Socket> {
  const [before, proxy] = leg.route.slice(index - 1) as [ProxyServer, ProxyServer];
  try {
    return await through(leg, index - 1, proxy);
  } catch (cause) {
    if (leg.proxy !== before || !saysUnreachable(cause)) throw cause;
    leg.proxy = proxy;
    leg.reached = false;
    const remedy = `Check that it is running, and that its host and port are right (${leg.reason})`;
    throw failure(leg, 'EHOSTUNREACH', `cannot be reached by way of ${before.label}`, remedy, { cause });
  }
}

async function through(leg: Leg, index: number, destination: Address): Promise<Socket> {
  const proxy = leg.route[index] as ProxyServer;
  const reach = (): Promise<Socket> => reachProxy(leg, index);
  let socket: Socket;
  if (speaksHttp(proxy)) {
    socket = await httpConnect(leg, await reach(), proxy, destination, reach);
  } else {
    const { socksRequest } = require('./socks') as typeof import('./socks');
    socket = await reach();
    await socksRequest(leg, socket, proxy, 'connect', destination);
    leg.job.onStep?.('authentication', 'accepted in the SOCKS handshake');
  }
  await new Promise<void>((resolve) => whenQuiescent(socket, resolve));
  if (socket.destroyed) throw socket.errored ? networkFailure(leg, socket.errored) : hungUp(leg);
  leg.job.onStep?.('tunnel', `${proxy.label} connected us to ${authority(destination)}`);
  return socket;
}
