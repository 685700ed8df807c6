// What a request of Node's HTTP client is for.
import type { ClientRequest, RequestOptions } from 'node:http';
import { type ProxyError, forTarget } from '../../common/errors';
import { lazy, loadHttp, loadHttps } from '../../common/lazy';
import { override } from '../../common/patch';
import { clearTimeout, setTimeout } from '../../common/timers';
import { agentOf, endWithoutSocket, timeoutOf } from '../../internals/http';
import { OWN_PROXY, type Resolver, type Routing, direct, failing, isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm } from '../../routing/target';
import { type Address, authority, parseAuthority } from '../../settings/host';
import { speaksHttp } from '../../settings/proxy-server';
import { type DialContext, isProxyRequest } from '../dial-context';

export const loadSetup = lazy(
  () => require('../../proxy/tunnel/setup') as typeof import('../../proxy/tunnel/setup'),
);

export const SPARED = direct('the request has its own agent, and forceGlobalAgent is false');

/** Where a request's options lead. In Node's agents, the agent's `own` outrank them. */
export function addressIn(options: RequestOptions, own?: RequestOptions): Address {
  const { host } = own && 'host' in own ? own : options;
  const { port } = own && 'port' in own ? own : options;
  return { host: host || 'localhost', port: Number(port) };
}

/** Routes a request. Libraries also hand an agent objects that only resemble one. */
export function dialContextOf(
  router: Router,
  request: ClientRequest,
  { host, port }: Address,
  hasOwnProxy = false,
): DialContext {
  const upgrade = request.getHeader?.('upgrade');
  const { method, path } = request;
  const target: Target = { scheme: schemeOf(request.protocol === 'https:', upgrade), host, port, path };
  if (isProxyRequest(method, path, target)) {
    const denial = denialOf(router, targetAskedFor(router, method, path));
    const needsTunnel = method === 'CONNECT' ? 'upgrade' : undefined;
    return { router, target, routing: denial ? failing(denial) : OWN_PROXY, toProxy: !denial, needsTunnel };
  }

  const isSpared = router.sparesOwnAgents && hasOwnAgent(request);
  const routing = isSpared ? SPARED : hasOwnProxy ? OWN_PROXY : router.routingFor(target);
  const hasProxyLogin = request.getHeader?.('proxy-authorization') !== undefined;
  if (hasProxyLogin && reachesOrigin(target, routing) && !request.headersSent)
    request.removeHeader('proxy-authorization');
  const needsTunnel = upgrade === undefined ? undefined : 'upgrade';
  return { router, target, routing, toProxy: false, needsTunnel };
}

/** The target that a client asks its own proxy for, by CONNECT or by an absolute URL. */
export function targetAskedFor(router: Router, method: string, path: string): Target | undefined {
  if (method !== 'CONNECT') return targetOfAbsoluteForm(path);
  const address = parseAuthority(path);
  return address && router.targetOfTunnel(address);
}

/** The error for a target that a `deny` setting stops, whichever proxy the client would take. */
export function denialOf(
  router: Router,
  target: Target | undefined,
  routing: Routing = OWN_PROXY,
): ProxyError | undefined {
  const denial = target && ((routing === OWN_PROXY ? router.routingFor(target) : routing) as Resolver).denial;
  return denial && forTarget(denial, authority(target));
}

/** Keeps a request out of its agent until its route is decided, and then calls `add`. */
export function awaitDecision(
  request: ClientRequest,
  dial: DialContext,
  add: (decided: DialContext) => void,
): void {
  const setup = new (loadSetup().ConnectionSetup)({ settings: dial.router.settings, target: dial.target });
  // Without a socket, a request has no timer, and sends no event when it is destroyed.
  const timeout = timeoutOf(request);
  const timer = timeout ? setTimeout(() => request.emit('timeout'), timeout) : undefined;
  const { destroy } = request;
  override(request, 'destroy', (error?: Error): ClientRequest => {
    setup.cancel();
    return destroy.call(request, error);
  });
  const proceed = (routing: Routing): void => {
    clearTimeout(timer);
    try {
      if (request.destroyed) endWithoutSocket(request);
      else add({ ...dial, routing });
    } catch (error) {
      // Bad TLS options, which Node would have thrown at the caller.
      endWithoutSocket(request.destroy(error as Error));
    }
  };
  setup.decide(dial.routing).then(proceed, (error: unknown) => proceed(failing(error)));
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
