import type { ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { type Plan, announce, direct, failing, isDecided, isDirect } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf } from '../../routing/target';
import type { Address } from '../../settings/host';
import { speaksHttp } from '../../settings/proxy-url';
import { type Intent, OWN_PROXY, type Tagged, isProxyRequest } from '../intent';
import type { PooledSockets } from '../socket/pooled';

export type AgentRequestOptions = RequestOptions & Tagged;

type PoolSocket = Socket & { _httpMessage?: ClientRequest | null };

const SPARED = direct('the request has its own agent, and forceGlobalAgent is false');

/** Plans a request of Node's HTTP client. `claim` hears of each routed socket that is dialled for it. */
export function intentOf(
  router: Router,
  request: ClientRequest,
  address: Address,
  claim?: Intent['claim'],
): Intent {
  const upgrade = request.getHeader('upgrade');
  const { host, port } = address;
  const target: Target = {
    scheme: schemeOf(request.protocol === 'https:', upgrade),
    host,
    port,
    path: request.path,
  };
  if (isProxyRequest(request.method, request.path, address))
    return { target, plan: OWN_PROXY, toProxy: true, claim };
  const plan = router.settings.sparesOwnAgents() && hasOwnAgent(request) ? SPARED : router.plan(target);
  if (!request.headersSent && request.hasHeader('proxy-authorization') && reachesOrigin(target, plan)) {
    request.removeHeader('proxy-authorization');
  }
  return {
    target,
    plan,
    opaque: upgrade === undefined ? undefined : 'upgrade',
    claim: isDirect(plan) ? undefined : claim,
  };
}

/** Whether a login for a proxy, which some clients put on the request itself, would get past every proxy. */
function reachesOrigin({ scheme }: Target, plan: Plan): boolean {
  if (!isDecided(plan)) return isSecure(scheme);
  if (plan.unconfigured) return false;
  return isSecure(scheme) || plan.routes.every((route) => route.length > 0 && !speaksHttp(route.at(-1)));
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
export function poolSuffix(options: AgentRequestOptions | undefined, intent: Intent | undefined): string {
  if (intent?.toProxy) return options?.method?.toUpperCase() === 'CONNECT' ? ':connect' : ':proxy';
  return intent?.plan.key ? `:${intent.plan.key}` : '';
}

/**
 * Announces the route and calls `add`, which hands the request to its pool. A proxy function may choose
 * anew for each URL, and TLS hides the URL from the socket, so there the pool has to wait for the choice.
 */
export function whenPlanned(
  router: Router,
  request: ClientRequest,
  intent: Intent,
  add: (intent: Intent) => void,
): void {
  const { target, plan } = intent;
  if (isDecided(plan) || !plan.perRequest || !isSecure(target.scheme)) {
    if (!intent.toProxy) announce(target, plan);
    return add(intent);
  }
  const { Attempt } = require('../../tunnel/attempt') as typeof import('../../tunnel/attempt');
  const attempt = new Attempt({ settings: router.settings, target });
  const { destroy, timeout } = request as ClientRequest & { timeout?: number };
  // Without a socket, a request has no timer, and sends no event when it is destroyed.
  const timer = timeout ? setTimeout(() => request.emit('timeout'), timeout) : undefined;
  request.destroy = (error): ClientRequest => {
    attempt.cancel();
    return destroy.call(request, error);
  };
  const proceed = (decided: Plan): void => {
    clearTimeout(timer);
    request.destroy = destroy;
    try {
      if (request.destroyed) request.onSocket(undefined as never);
      else add({ ...intent, plan: decided });
    } catch (error) {
      // Bad TLS options, which Node would have thrown at the caller.
      request.destroy(error as Error).onSocket(undefined as never);
    }
  };
  attempt.decide(plan).then(proceed, (error: unknown) => proceed(failing(error)));
}

/** The `claim` for an agent's sockets. */
export function poolClaim(pooled: PooledSockets): (socket: Socket) => void {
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
