// Sees every request of `http` as it is made and as it gets its socket, also one that passes no agent of Node's.
import type { Agent, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { lazy } from '../../common/lazy';
import { patch, patchAssignment } from '../../common/patch';
import { setImmediate } from '../../common/timers';
import {
  addRequestOf,
  agentOf,
  assignOwnField,
  builtInProxyOf,
  entersNodesAgent,
  socketBeneath,
  timeoutOf,
} from '../../internals/http';
import { ASSIGNED_BEFORE_DIAL, ON_SOCKET } from '../../internals/ways-in';
import { announce } from '../../routing/decision';
import { targetOfAbsoluteForm } from '../../routing/target';
import { type Address, canonicalHost, splitHostPort } from '../../settings/host';
import { requestContexts } from '../../sockets/agents/agent-pools';
import { denialOf, dialContextOf } from '../../sockets/agents/request-context';
import type { DialContext } from '../../sockets/dial-context';
import { isHeld } from '../../sockets/hold';
import { replaceBuiltInProxy } from '../compat/built-in-proxy';
import { type PendingRequest, dialOf, handedOver, mayEscape, pendingRequests, state } from '../state';

const loadLastCheck = lazy(() => require('../last-check') as typeof import('../last-check'));

type OnSocket = (this: ClientRequest, socket?: Socket, error?: Error) => void;
type SetTimeout = (this: ClientRequest, ms: number, listener?: () => void) => ClientRequest;

const knownAgents = new WeakSet<Agent>();
/** The last agent whose requests were found to need no watching, and its way in then. */
let usual: { agent: unknown; entry: unknown } | undefined;

/** A setter is the way in, since programs hold references to the class and to `request()` that we cannot reach. */
export function hookNewRequests(prototype: ClientRequest): boolean {
  function onAssignment(this: ClientRequest, value: string): void {
    assignOwnField(this, value);
    // Mocks and subclasses assign it too, on objects that will never dial.
    if (typeof this.host !== 'string' || !state.isRunning) return;
    state.renewPatches();
    const agent = agentOf(this);
    if (usual && agent === usual.agent && addRequestOf(agent) === usual.entry) return;
    if (agent && !knownAgents.has(agent) && knownAgents.add(agent)) replaceBuiltInProxy(agent);
    if (entersNodesAgent(agent) && !state.fault) usual = { agent, entry: addRequestOf(agent) };
    else watchDial(this);
  }
  return patchAssignment(prototype, ASSIGNED_BEFORE_DIAL, () => onAssignment);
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
      if (error || !socket || this.reusedSocket) return original.call(this, socket, error);
      const proceed = (refusal?: Error): void => {
        if (refusal) this.destroy(refusal);
        original.call(this, socket, refusal ?? error);
      };
      const pending = pendingRequests.of(this);
      const bottom = socketBeneath(socket) ?? socket;
      if (pending && bottom.pending) expectLateDial(pending, bottom);
      // An agent that shows no proxy may yet have spoken to one.
      const hasSpoken = pending !== undefined && bottom.readableDidRead;
      const dial = hasSpoken || mayEscape(socket) ? contextOf(this, socket, pending) : undefined;
      if (!dial) proceed();
      else if (hasSpoken) proceed(denialOf(dial.router, dial.target, dial.routing));
      // An agent that has turned the path into an absolute URL has dialled a proxy of the program's own.
      else if (pending && this.path !== pending.path && targetOfAbsoluteForm(this.path)) proceed();
      else loadLastCheck().checkSocket(dial, socket, proceed);
    };
  return patch(prototype, ON_SOCKET, wrap);
}

function contextOf(
  request: ClientRequest,
  socket: Socket,
  pending?: PendingRequest,
): DialContext | undefined {
  const port = portOf(request) ?? (dialOf(socket) as Address | undefined)?.port ?? 443;
  return requestContexts.get(request) ?? pending?.contextFor({ host: request.host, port });
}

/** An agent may hand over a socket first and dial it later. A dial to the target's port is then for this request. */
function expectLateDial({ request, path, contextFor }: PendingRequest, socket: Socket): void {
  handedOver.set(socket, (address) => {
    // An agent that has changed the path dials a proxy of the program's own.
    const isForTarget = request.path === path && !state.router.bypass(address);
    return isForTarget || address.host === request.host ? contextFor(address) : undefined;
  });
}

/** Watches for the dial that is to serve a request, until it has a socket. `known` is its context, if that is made. */
export function watchDial(request: ClientRequest, known?: DialContext): void {
  const { router } = state;
  pendingRequests.add(known?.target.host ?? request.host, {
    request,
    path: request.path,
    ownProxy: proxyOf(agentOf(request)),
    isWaiting: () =>
      (!request.socket || isUndialled(request.socket)) && !request.destroyed && !request.reusedSocket,
    contextFor(address) {
      if (address.port !== (known?.target.port ?? portOf(request) ?? address.port)) return undefined;
      if (known) return { ...known, target: { ...known.target, ...address } };
      const dial = dialContextOf(router, request, address);
      if (!dial.toProxy) announce(dial.target, dial.routing, request);
      return dial;
    },
  });
}

/** Whether an agent has yet to dial the socket, or the one beneath its TLS. */
function isUndialled(top: Socket): boolean {
  const socket = socketBeneath(top) ?? top;
  return !socket.connecting && !socket.destroyed && socket.pending && socket.remotePort === undefined;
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
export function proxyOf(agent: unknown): Address | undefined {
  const shown = (agent as { proxy?: object } | undefined)?.proxy ?? builtInProxyOf(agent);
  const proxy = shown as Partial<Record<keyof URL, unknown>> | undefined;
  const host = proxy?.hostname ?? proxy?.host;
  if (typeof host !== 'string') return undefined;
  return { host, port: Number(proxy?.port) || (proxy?.protocol === 'https:' ? 443 : 80) };
}
