import type { ClientRequest } from 'node:http';
import { dialContextOf } from '../../agents/request-context';
import { agentOf } from '../../internals/http';
import { announce } from '../../routing/decision';
import { type Address, canonicalHost, splitHostPort } from '../../settings/host';
import type { DialContext } from '../../sockets/dial-context';
import type { Context } from '../context';

/** Watches for the dial that is to serve a request, until it has a socket. `known` is its context, if that is made. */
export function watchDial(
  { router, pendingRequests }: Context,
  request: ClientRequest,
  known?: DialContext,
): void {
  pendingRequests.add({
    hosts: [known?.target.host ?? request.host],
    ownProxy: proxyOf(agentOf(request)),
    request,
    isWaiting: () => !request.socket && !request.destroyed && !request.reusedSocket,
    contextFor(address) {
      if (address.port !== (known?.target.port ?? portOf(request) ?? address.port)) return undefined;
      if (known) return { ...known, target: { ...known.target, ...address } };
      const dial = dialContextOf(router, request, address);
      if (!dial.toProxy) announce(dial.target, dial.routing);
      return dial;
    },
  });
}

/** The request's port, which it keeps only in the Host header, and only if the caller has not set another. */
function portOf(request: ClientRequest): number | undefined {
  const { host, port } = splitHostPort(String(request.getHeader('host')));
  if (canonicalHost(host) !== canonicalHost(request.host)) return undefined;
  return port ? Number(port) : request.protocol === 'https:' ? 443 : 80;
}

/** The proxy of an agent. The usual proxy agents show it as a URL, or as a host and a port. */
function proxyOf(agent: unknown): Address | undefined {
  const proxy = (agent as { proxy?: Partial<Record<keyof URL, unknown>> } | undefined)?.proxy;
  const host = proxy?.hostname ?? proxy?.host;
  if (typeof host !== 'string') return undefined;
  return { host, port: Number(proxy?.port) || (proxy?.protocol === 'https:' ? 443 : 80) };
}
