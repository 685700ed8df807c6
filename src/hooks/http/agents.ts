// Tags each request that enters one of Node's agents with its route. The agent stays the caller's own.
import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { isRouteObserved, reportError } from '../../common/events';
import { loadHttp, loadHttps } from '../../common/lazy';
import { patch } from '../../common/patch';
import { type AddRequest, endWithoutSocket, hasBuiltInProxy, poolsAsNodeDoes } from '../../internals/http';
import { OWN_DIAL } from '../../internals/mocks';
import { ADD_REQUEST, optionsOf } from '../../internals/ways-in';
import { announce, decidesBeforePool } from '../../routing/decision';
import { AgentPools, type PoolOptions } from '../../sockets/agents/agent-pools';
import { addressIn, awaitDecision, denialOf, dialContextOf } from '../../sockets/agents/request-context';
import type { DialContext } from '../../sockets/dial-context';
import { hasOwnProxyEnv } from '../compat/built-in-proxy';
import { STOPPED, state } from '../state';
import { proxyOf, watchDial } from './client-request';

const poolsOfAgents = new WeakMap<Agent, AgentPools>();

/** Patches the class of the global agents, and with it every agent that is built on it. */
export function hookAgents(prototype: Agent): boolean {
  const wrap = (original: AddRequest): AddRequest =>
    function (request, given, port, localAddress) {
      // Old libraries give the host, the port and the local address one by one.
      const options = (
        typeof given === 'string' ? { host: given, port, localAddress } : given
      ) as PoolOptions;
      const isOurs = options && !options[OWN_DIAL] && !options.socketPath && !optionsOf(this)?.socketPath;
      if (isOurs) addRequest(this, original, request, options);
      else original.call(this, request, given, port, localAddress);
    };
  return patch(prototype, ADD_REQUEST, wrap);
}

function addRequest(
  agent: Agent,
  original: AddRequest,
  request: ClientRequest,
  options: RequestOptions,
): void {
  const { router } = state;
  const address = addressIn(options, optionsOf(agent));
  const isPlain = passesTagOn(agent);
  const began: DialContext = state.isRunning
    ? dialContextOf(router, request, address, !isPlain && hasOwnProxyEnv(agent))
    : { router, target: { ...address, scheme: 'tcp' }, routing: STOPPED };

  const ownProxy = isPlain ? undefined : proxyOf(agent);
  const denial = ownProxy && !began.toProxy && denialOf(router, began.target, began.routing);
  if (denial) {
    reportError(denial);
    return endWithoutSocket(request.destroy(denial));
  }

  const add = (dial: DialContext): void => {
    if (!isPlain && dial.routing !== STOPPED) watchDial(request, dial);
    original.call(agent, request, poolsOf(agent).tag(request, options, began, dial));
  };
  if (decidesBeforePool(began.routing, began.target) && poolsAsNodeDoes(agent))
    return awaitDecision(request, began, add);
  // If an agent's own proxy is ours, its request is announced where it is taken over.
  if (isRouteObserved() && state.isRunning && !began.toProxy && !ownProxy)
    announce(began.target, began.routing, request);
  add(began);
}

/** Whether the agent dials at once and with the request's own options, as Node's two classes do. */
function passesTagOn(agent: Agent): boolean {
  const { createConnection } = agent;
  const { Agent } = (agent as { protocol?: string }).protocol === 'https:' ? loadHttps() : loadHttp();
  return (
    createConnection === Agent.prototype.createConnection && poolsAsNodeDoes(agent) && !hasBuiltInProxy(agent)
  );
}

/** An agent's pools. Its own two methods are patched, since a subclass may have replaced those of Node's class. */
function poolsOf(agent: Agent): AgentPools {
  const known = poolsOfAgents.get(agent);
  if (known) return known;
  const pools = new AgentPools(agent, state.earlier);
  poolsOfAgents.set(agent, pools);
  type GetName = (options?: PoolOptions) => string;
  patch<GetName>(
    agent,
    'getName',
    (getName) => (options) => pools.nameOf(getName.call(agent, options), options),
  );
  type Keep = (socket: Socket) => unknown;
  patch<Keep>(
    agent,
    'keepSocketAlive',
    (keep) => (socket) => pools.keeps(socket) && keep.call(agent, socket),
  );
  return pools;
}
