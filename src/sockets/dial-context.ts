import type { ClientRequest, RequestOptions } from 'node:http';
import type { Socket, TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { type ProxyError, forTarget } from '../common/errors';
import { loadHttp, loadHttps } from '../common/lazy';
import { agentOf } from '../internals/http';
import type { OWN_DIAL } from '../internals/mocks';
import { OWN_PROXY, type Resolver, type Routing, direct, failing, isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, isSecure, sameAddress, schemeOf, targetOfAbsoluteForm } from '../routing/target';
import { type Address, authority, parseAuthority, speaksHttp } from '../settings/host';

/** What a connection is for. A socket does not show that, so the code that knows the request says. */
export interface DialContext {
  /** The router under which the request began. */
  readonly router: Router;
  readonly target: Target;
  readonly routing: Routing;
  /** The bytes need a tunnel even to a plain-HTTP target: an upgrade, or HTTP/2. */
  readonly needsTunnel?: 'upgrade' | 'h2';
  /** The client takes the address for a proxy. */
  readonly toProxy?: boolean;
  /** Told of the socket that is dialled for it, if we finish its connection. */
  readonly onHeld?: (socket: Socket) => void;
}

/** The tag: the key under which a dial context travels in the options that end up at `connect()`. */
export const DIAL_CONTEXT: unique symbol = Symbol.for('proxywide.dialContext');

export interface Tagged {
  /** A function, since an agent reuses the options of one request to dial for a later one. */
  [DIAL_CONTEXT]?: () => DialContext;
  [OWN_DIAL]?: boolean;
}

/** The options of `net.connect()` or `tls.connect()`. */
export type DialOptions = Partial<TcpNetConnectOpts> & ConnectionOptions & Tagged;

/** Whether a request is what a client says to a proxy: a CONNECT, or an absolute URL of another host. */
export function isProxyRequest(method: string, path: unknown, address: Address): boolean {
  if (method === 'CONNECT') return true;
  const named = typeof path === 'string' && path[0] !== '/' ? targetOfAbsoluteForm(path) : undefined;
  return named !== undefined && !sameAddress(named, address);
}

/** A copy of options with changes. It keeps their prototype: Node gives its own none, so that they inherit nothing. */
export function withOptions<Given extends object>(options: Given, changes: DialOptions): Given & DialOptions {
  return { __proto__: Object.getPrototypeOf(options) as object | null, ...options, ...changes };
}

// What a request of Node's HTTP client is for.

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
    const denial = denialOfProxyRequest(router, method, path);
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

/** The error for a target that a `deny` setting stops, whichever proxy the client would take. */
export function denialOf(router: Router, target: Target, routing: Routing): ProxyError | undefined {
  const { denial } = (routing === OWN_PROXY ? router.routingFor(target) : routing) as Resolver;
  return denial && forTarget(denial, authority(target));
}

/** The same for the target that a client asks its own proxy for, by CONNECT or by an absolute URL. */
export function denialOfProxyRequest(router: Router, method: string, path: string): ProxyError | undefined {
  const address = method === 'CONNECT' && parseAuthority(path);
  const target = address ? router.targetOfTunnel(address) : targetOfAbsoluteForm(path);
  return target && denialOf(router, target, OWN_PROXY);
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
