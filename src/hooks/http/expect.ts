import type { ClientRequest } from 'node:http';
import { announce } from '../../routing/decision';
import { type Address, canonicalHost, splitHostPort } from '../../settings/host';
import type { Context } from '../context';
import type { DialContext } from '../../sockets/dial-context';
import { dialContextOf } from './request-intent';

/** Watches for the dial that is to serve a request, until the request has a socket. Returns the way to stop. */
export function expectSocket(
  { router, pendingRequests }: Context,
  request: ClientRequest,
  planned?: DialContext,
): () => void {
  const withdraw = pendingRequests.add({
    hosts: [planned?.target.host ?? request.host],
    ownProxy: proxyOf((request as { agent?: unknown }).agent),
    request,
    contextFor(address) {
      if (address.port !== (planned?.target.port ?? portOf(request) ?? address.port)) return undefined;
      // The socket may never come to the agent's pool, so it is not claimed for it.
      if (planned) return { ...planned, target: { ...planned.target, ...address }, onSocket: undefined };
      const dial = dialContextOf(router, request, address);
      if (!dial.toProxy) announce(dial.target, dial.routing);
      return dial;
    },
  });
  request.once('socket', withdraw).once('close', withdraw);
  return withdraw;
}

/** A request keeps its port only in the Host header, and only if the caller has not set another. */
function portOf(request: ClientRequest): number | undefined {
  const { host, port } = splitHostPort(String(request.getHeader('host')));
  if (canonicalHost(host) !== canonicalHost(request.host)) return undefined;
  return port ? Number(port) : request.protocol === 'https:' ? 443 : 80;
}

/** The usual proxy agents show their proxy as a URL, or as a host and a port. */
function proxyOf(agent: unknown): Address | undefined {
  const proxy = (agent as { proxy?: Partial<Record<keyof URL, unknown>> } | undefined)?.proxy;
  const host = proxy?.hostname ?? proxy?.host;
  if (typeof host !== 'string') return undefined;
  return { host, port: Number(proxy?.port) || (proxy?.protocol === 'https:' ? 443 : 80) };
}
