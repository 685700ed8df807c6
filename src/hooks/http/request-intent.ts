import type { ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { lazy } from '../../common/lazy';
import { clearTimeout, setImmediate, setTimeout } from '../../common/timers';
import {
  OWN_PROXY,
  type Routing,
  announce,
  direct,
  failing,
  isDecided,
  isDirect,
} from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf } from '../../routing/target';
import type { Address } from '../../settings/host';
import { speaksHttp } from '../../settings/proxy-url';
import { type DialContext, type Tagged, isProxyRequest } from '../../sockets/dial-context';
import type { PooledSockets } from '../../sockets/pooled';

const loadSetup = lazy(() => require('../../tunnel/setup') as typeof import('../../tunnel/setup'));

export type AgentRequestOptions = RequestOptions & Tagged;

type PoolSocket = Socket & { _httpMessage?: ClientRequest | null };

const SPARED = direct('the request has its own agent, and forceGlobalAgent is false');

/** Routes a request of Node's HTTP client. `onSocket` hears of each routed socket that is dialled for it. */
export function dialContextOf(
  router: Router,
  request: ClientRequest,
  address: Address,
  onSocket?: DialContext['onSocket'],
): DialContext {
  const upgrade = request.getHeader('upgrade');
  const { host, port } = address;
  const target: Target = {
    scheme: schemeOf(request.protocol === 'https:', upgrade),
    host,
    port,
    path: request.path,
  };
  if (isProxyRequest(request.method, request.path, address))
    return { target, routing: OWN_PROXY, toProxy: true, onSocket };
  const routing =
    router.settings.sparesOwnAgents() && hasOwnAgent(request) ? SPARED : router.routingFor(target);
  if (!request.headersSent && request.hasHeader('proxy-authorization') && reachesOrigin(target, routing)) {
    request.removeHeader('proxy-authorization');
  }
  return {
    target,
    routing,
    opaque: upgrade === undefined ? undefined : 'upgrade',
    onSocket: isDirect(routing) ? undefined : onSocket,
  };
}

/** Whether a login for a proxy, which some clients put on the request itself, would get past every proxy. */
function reachesOrigin({ scheme }: Target, routing: Routing): boolean {
  if (!isDecided(routing)) return isSecure(scheme);
  if (routing.unconfigured) return false;
  return isSecure(scheme) || routing.routes.every((route) => route.length > 0 && !speaksHttp(route.at(-1)));
}

function hasOwnAgent(request: ClientRequest): boolean {
  const { agent } = request as { agent?: unknown };
  const { globalAgent } = (request.protocol === 'https:' ? require('node:https') : require('node:http')) as {
    globalAgent: unknown;
  };
  return Boolean(agent) && agent !== globalAgent;
}

export function addressIn(options: RequestOptions): Address {
  return { host: options.host || 'localhost', port: Number(options.port) };
}

/** What to add to an agent's name for a pool, so that no socket serves two routes. */
export function poolSuffix(options: AgentRequestOptions | undefined, dial: DialContext | undefined): string {
  if (dial?.toProxy) return options?.method?.toUpperCase() === 'CONNECT' ? ':connect' : ':proxy';
  return dial?.routing.key ? `:${dial.routing.key}` : '';
}

/**
 * Announces the route and calls `add`, which hands the request to its pool. A proxy function may choose
 * anew for each URL, and TLS hides the URL from the socket, so there the pool has to wait for the choice.
 */
export function whenRouted(
  router: Router,
  request: ClientRequest,
  dial: DialContext,
  add: (dial: DialContext) => void,
): void {
  const { target, routing } = dial;
  if (isDecided(routing) || !routing.perRequest || !isSecure(target.scheme)) {
    if (!dial.toProxy) announce(target, routing);
    return add(dial);
  }
  const { ConnectionSetup } = loadSetup();
  const setup = new ConnectionSetup({ settings: router.settings, target });
  const { destroy, timeout } = request as ClientRequest & { timeout?: number };
  // Without a socket, a request has no timer, and sends no event when it is destroyed.
  const timer = timeout ? setTimeout(() => request.emit('timeout'), timeout) : undefined;
  request.destroy = (error): ClientRequest => {
    setup.cancel();
    return destroy.call(request, error);
  };
  const proceed = (decided: Routing): void => {
    clearTimeout(timer);
    request.destroy = destroy;
    try {
      if (request.destroyed) request.onSocket(undefined as never);
      else add({ ...dial, routing: decided });
    } catch (error) {
      // Bad TLS options, which Node would have thrown at the caller.
      request.destroy(error as Error).onSocket(undefined as never);
    }
  };
  setup.decide(routing).then(proceed, (error: unknown) => proceed(failing(error)));
}

/** The `onSocket` for an agent's sockets. */
export function poolTracker(pooled: PooledSockets): (socket: Socket) => void {
  return (socket) => {
    pooled.add(socket, retire);
    socket.once('free', closeIfAbandoned);
  };
}

function retire(socket: PoolSocket, forGood: boolean): void {
  if (socket._httpMessage === null) socket.destroy();
  // After the agent's own listener, which may hand it to a queued request of the same route.
  else if (forGood) socket.once('free', () => setImmediate(retire, socket, true));
}

/** A request that is destroyed at once leaves its socket to the pool, where the set-up would go on. */
function closeIfAbandoned(this: PoolSocket): void {
  if (!this.connecting) return;
  setImmediate(() => {
    if (this.connecting && (!this._httpMessage || this._httpMessage.destroyed)) this.destroy();
  });
}
