import type { ClientRequest, RequestOptions } from 'node:http';
import { loadHttp, loadHttps } from '../../common/lazy';
import { agentOf } from '../../internals/http';
import { OWN_PROXY, type Routing, direct, isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf } from '../../routing/target';
import type { Address } from '../../settings/host';
import { speaksHttp } from '../../settings/proxy-server';
import { type DialContext, isProxyRequest } from '../dial-context';

export const SPARED = direct('the request has its own agent, and forceGlobalAgent is false');

/** Where a request's options lead. In Node's agents, the agent's `own` outrank them. */
export function addressIn(options: RequestOptions, own?: RequestOptions): Address {
  const { host } = own && 'host' in own ? own : options;
  const { port } = own && 'port' in own ? own : options;
  return { host: host || 'localhost', port: Number(port) };
}

/** Routes a request of Node's HTTP client. Libraries also hand an agent objects that only resemble one. */
export function dialContextOf(
  router: Router,
  request: ClientRequest,
  { host, port }: Address,
  hasOwnProxy = false,
): DialContext {
  const upgrade = request.getHeader?.('upgrade');
  const { method, path } = request;
  const target: Target = { scheme: schemeOf(request.protocol === 'https:', upgrade), host, port, path };
  if (isProxyRequest(method, path, target))
    return {
      target,
      routing: OWN_PROXY,
      toProxy: true,
      needsTunnel: method === 'CONNECT' ? 'upgrade' : undefined,
    };

  const isSpared = router.settings.sparesOwnAgents() && hasOwnAgent(request);
  const routing = hasOwnProxy ? OWN_PROXY : isSpared ? SPARED : router.routingFor(target);
  if (
    request.getHeader?.('proxy-authorization') !== undefined &&
    reachesOrigin(target, routing) &&
    !request.headersSent
  )
    request.removeHeader('proxy-authorization');
  return { target, routing, toProxy: false, needsTunnel: upgrade === undefined ? undefined : 'upgrade' };
}

/** Whether a login for a proxy, which some clients put on the request itself, would get past every proxy. */
function reachesOrigin({ scheme }: Target, routing: Routing): boolean {
  if (!isDecided(routing)) return isSecure(scheme);
  if (routing.unconfigured) return false;
  return isSecure(scheme) || routing.routes.every((route) => route.length > 0 && !speaksHttp(route.at(-1)));
}

function hasOwnAgent(request: ClientRequest): boolean {
  const agent = agentOf(request);
  return Boolean(agent) && agent !== (request.protocol === 'https:' ? loadHttps() : loadHttp()).globalAgent;
}
