// The hooks of `http` and `https`. A request that enters one of Node's agents is tagged with its route, and the agent
// stays the caller's own. Any other request is watched until it has its socket.
import type { Agent, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { isRouteObserved, reportError } from '../common/events';
import { loadHttp, loadHttps } from '../common/lazy';
import { patch } from '../common/patch';
import { setImmediate } from '../common/timers';
import {
  type AddRequest,
  agentOf,
  assignOwnField,
  builtInProxyOf,
  endWithoutSocket,
  entersNodesAgent,
  socketBeneath,
  timeoutOf,
} from '../internals/http';
import { OWN_DIAL } from '../internals/mocks';
import { ADD_REQUEST, ASSIGNED_BEFORE_DIAL, ON_SOCKET, optionsOf } from '../internals/ways-in';
import { announce } from '../routing/decision';
import { targetOfAbsoluteForm } from '../routing/target';
import { type Address, canonicalHost, splitHostPort } from '../settings/host';
import { AgentPools, type PoolOptions, requestContexts } from '../sockets/agents/agent-pools';
import { type DialContext, addressIn, denialOf, dialContextOf } from '../sockets/dial-context';
import { isHeld } from '../sockets/hold';
import { hasOwnProxyEnv, replaceBuiltInProxy } from './compat/built-in-proxy';
import { checkSocket, dialOf, mayEscape } from './last-check';
import { STOPPED, addPending, handedOver, hostKey, state, takePending } from './state';

type OnSocket = (this: ClientRequest, socket?: Socket, error?: Error) => void;
type SetTimeout = (this: ClientRequest, ms: number, listener?: () => void) => ClientRequest;

interface KnownAgent {
  readonly createConnection: unknown;
  readonly pools: AgentPools;
  /** It dials at once and with the options that it is given, as Node's two classes do. So the tag arrives. */
  readonly isPlain: boolean;
}

const knownAgents = new WeakMap<Agent, KnownAgent>();

/** Patches the class of the global agents, and with it every agent that is built on it. */
export function hookAgents(prototype: Agent): boolean {
  const wrap = (original: AddRequest): AddRequest =>
    function (request, given, port, localAddress) {
      // Old libraries give the host, the port and the local address one by one.
      const options: PoolOptions = typeof given === 'string' ? { host: given, port, localAddress } : given;
      const isOurs = options && !options[OWN_DIAL] && !options.socketPath && !optionsOf(this)?.socketPath;
      if (isOurs) addRequest(this, original, request, options);
      else original.call(this, request, given, port, localAddress);
    };
  return patch(prototype, ADD_REQUEST, wrap);
}

function addRequest(agent: Agent, original: AddRequest, request: ClientRequest, options: PoolOptions): void {
  const { router } = state;
  const address = addressIn(options, optionsOf(agent));
  const { pools, isPlain } = learnAbout(agent);
  const began: DialContext = state.isRunning
    ? dialContextOf(router, request, address, !isPlain && hasOwnProxyEnv(agent))
    : { router, target: { ...address, scheme: 'tcp' }, routing: STOPPED };

  const ownProxy = isPlain ? undefined : proxyOf(agent);
  const denial = ownProxy && !began.toProxy && denialOf(router, began.target, began.routing);
  if (denial) return endWithoutSocket(request.destroy(reportError(denial)));

  // If an agent's own proxy is ours, its request is announced where it is taken over.
  if (isRouteObserved() && state.isRunning && !began.toProxy && !ownProxy)
    announce(began.target, began.routing, request);
  pools.add(request, began, (dial) => {
    if (!isPlain && dial.routing !== STOPPED) watchDial(request, dial);
    original.call(agent, request, options);
  });
}

/** Looks at an agent anew only if it has been given another way to dial. */
function learnAbout(agent: Agent): KnownAgent {
  const { createConnection } = agent;
  let known = knownAgents.get(agent);
  if (known && known.createConnection === createConnection) return known;
  const pools =
    known?.pools ?? new AgentPools(agent, state.earlier, (name, wrap) => patch(agent, name, wrap));
  const { prototype } = ((agent as { protocol?: string }).protocol === 'https:' ? loadHttps() : loadHttp())
    .Agent;
  const isPlain = pools.isNodes && createConnection === prototype.createConnection && !builtInProxyOf(agent);
  knownAgents.set(agent, (known = { createConnection, pools, isPlain }));
  return known;
}

/** Sees each new request. A setter is the way in, since programs hold references to the class and to `request()` that we cannot reach. */
export function hookNewRequests(prototype: ClientRequest, renewAgents: () => void): boolean {
  function onAssignment(this: ClientRequest, value: string): void {
    assignOwnField(this, value);
    // Mocks and subclasses assign it too, on objects that will never dial.
    if (typeof this.host !== 'string' || !state.isRunning) return;
    state.renewConnect();
    renewAgents();
    const agent = agentOf(this);
    if (agent && !knownAgents.has(agent)) replaceBuiltInProxy(agent);
    if (!entersNodesAgent(agent) || state.fault) watchDial(this);
  }
  return patch(prototype, ASSIGNED_BEFORE_DIAL, () => onAssignment, 'assignment');
}

/**
 * Lets `setTimeout()` on a request act while its tunnel is made. Node starts that timer at `connect`, and a silent
 * proxy is as a silent server to the program. A `timeout` option stays in force until then, as does a shorter limit.
 */
export function hookTimeouts(prototype: ClientRequest): void {
  const wrap = (original: SetTimeout): SetTimeout =>
    function (ms, listener) {
      const result = original.call(this, ms, listener);
      if (this.reusedSocket || timeoutOf(this) !== undefined || !(ms > 0)) return result;
      const start = (socket: Socket | null): unknown =>
        socket && isHeld(socket) && ms < (socket.timeout || Infinity) && socket.setTimeout(ms);
      // A request gets its socket in the next tick.
      if (this.socket) start(this.socket);
      else setImmediate(() => start(this.socket));
      return result;
    };
  patch(prototype, 'setTimeout', wrap);
}

/** Sees each new socket as it goes to a request. One that may have passed the proxy by gets the last check. */
export function hookSockets(prototype: ClientRequest): boolean {
  const wrap = (original: OnSocket): OnSocket =>
    function (socket, error) {
      const pending = takePending(this);
      if (error || !socket || this.reusedSocket) return original.call(this, socket, error);
      const proceed = (refusal?: Error): void => {
        if (refusal) this.destroy(refusal);
        original.call(this, socket, refusal ?? error);
      };
      const bottom = socketBeneath(socket) ?? socket;
      if (pending && bottom.pending) handedOver.set(bottom, pending);
      // An agent that shows no proxy may yet have spoken to one.
      const hasSpoken = pending !== undefined && bottom.readableDidRead;
      if (!hasSpoken && !mayEscape(socket)) return proceed();
      const port = portOf(this) ?? (dialOf(socket) as Address | undefined)?.port ?? 443;
      const dial = requestContexts.get(this) ?? pending?.contextFor({ host: this.host, port });
      if (!dial) proceed();
      else if (hasSpoken) proceed(denialOf(dial.router, dial.target, dial.routing));
      // An agent that has turned the path into an absolute URL has dialled a proxy of the program's own.
      else if (pending && this.path !== pending.path && targetOfAbsoluteForm(this.path)) proceed();
      else checkSocket(dial, socket, proceed);
    };
  return patch(prototype, ON_SOCKET, wrap);
}

/** Watches for the dial that is to serve a request, until it has a socket. `known` is its context, if that is made. */
function watchDial(request: ClientRequest, known?: DialContext): void {
  const { router } = state;
  addPending({
    request,
    host: hostKey(known?.target.host ?? request.host),
    path: request.path,
    ownProxy: proxyOf(agentOf(request)),
    contextFor(address) {
      if (address.port !== (known?.target.port ?? portOf(request) ?? address.port)) return undefined;
      if (known) return { ...known, target: { ...known.target, ...address } };
      const dial = dialContextOf(router, request, address);
      if (!dial.toProxy) announce(dial.target, dial.routing, request);
      return dial;
    },
  });
}

/** The request's port, which it keeps only in the Host header, and only if the caller has not set another. */
function portOf(request: ClientRequest): number | undefined {
  const { host, port } = splitHostPort(String(request.getHeader('host')));
  if (canonicalHost(host) !== canonicalHost(request.host)) return undefined;
  // With no agent Node's default is 80 for https too, and the client's own `createConnection` knows better.
  if (port === '80' && request.protocol === 'https:' && !agentOf(request)) return undefined;
  return port ? Number(port) : request.protocol === 'https:' ? 443 : 80;
}

/** The proxy of an agent. The usual proxy agents show it as a URL, or as a host and a port. */
function proxyOf(agent: unknown): Address | undefined {
  const shown = (agent as { proxy?: object } | undefined)?.proxy ?? builtInProxyOf(agent);
  const proxy = shown as Partial<Record<keyof URL, unknown>> | undefined;
  const host = proxy?.hostname ?? proxy?.host;
  if (typeof host !== 'string') return undefined;
  return { host, port: Number(proxy?.port) || (proxy?.protocol === 'https:' ? 443 : 80) };
}
