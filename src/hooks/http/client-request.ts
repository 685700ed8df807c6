import type { Agent, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { lazy, loadHttp } from '../../common/lazy';
import { type Undo, define, patch, undoAll } from '../../common/patch';
import { setImmediate } from '../../common/timers';
import {
  addRequestOf,
  agentOf,
  assignOwnField,
  builtInProxyOf,
  entersNodesAgent,
  hasBuiltInProxy,
  socketBeneath,
  timeoutOf,
} from '../../internals/http';
import { ASSIGNED_BEFORE_DIAL, ON_SOCKET } from '../../internals/ways-in';
import { OWN_DIAL } from '../../internals/mocks';
import { isTestedRelease } from '../../internals/release';
import { announce } from '../../routing/decision';
import { type Address, canonicalHost, splitHostPort } from '../../settings/host';
import { dialContextOf } from '../../sockets/agents/request-context';
import type { DialContext } from '../../sockets/dial-context';
import { isHeld } from '../../sockets/hold';
import { replaceBuiltInProxy } from '../compat/built-in-proxy';
import { type Context, mayEscape, runAll } from '../context';

const loadEscapes = lazy(() => require('../escapes') as typeof import('../escapes'));

type OnSocket = (this: ClientRequest, socket?: Socket, error?: Error) => void;
type SetTimeout = (this: ClientRequest, ms: number, listener?: () => void) => ClientRequest;
type GetHeader = (this: ClientRequest, name: string) => unknown;

/** Sees every request as it is constructed, also one that will pass no agent of Node's, as those of `ws` do. */
export function hookClientRequests(context: Context, { prototype }: typeof ClientRequest): Undo {
  const undos = [hookTimeouts(prototype), hookSockets(context, prototype)];
  const checked = new WeakSet<Agent>();
  let hasSeenOne = false;
  /** The last agent whose requests were found to need no watching, and its way in then. */
  let usualAgent: { agent: unknown; entry: unknown } | undefined;

  const onRequest = (request: ClientRequest): void => {
    hasSeenOne = true;
    runAll(context.beforeRequest);
    const agent = agentOf(request);
    if (usualAgent && agent === usualAgent.agent && addRequestOf(agent) === usualAgent.entry) return;
    if (agent && !checked.has(agent) && checked.add(agent) && hasBuiltInProxy(agent))
      undos.push(replaceBuiltInProxy(agent) ?? (() => {}));
    if (entersNodesAgent(agent) && context.seesAgentRequests) {
      usualAgent = { agent, entry: addRequestOf(agent) };
      return;
    }
    runAll(context.beforeDial);
    watchDial(context, request);
  };
  const isFree = Object.isExtensible(prototype) && !(ASSIGNED_BEFORE_DIAL in prototype);
  if (isFree) undos.push(hookAssignment(prototype, onRequest));
  if (isFree && !isTestedRelease) makeTrialRequest();
  if (!isFree || (!isTestedRelease && !hasSeenOne)) undos.push(hookHostHeader(onRequest));
  return undoAll(undos);
}

/** A setter is the way in, since programs hold references to the class and to `request()` that we cannot reach. */
function hookAssignment(prototype: ClientRequest, onRequest: (request: ClientRequest) => void): Undo {
  return define(prototype, ASSIGNED_BEFORE_DIAL, {
    set(this: ClientRequest, value: string) {
      assignOwnField(this, value);
      // Mocks and subclasses assign it too, on objects that will never dial.
      if (typeof this.host === 'string') onRequest(this);
    },
  });
}

function hookHostHeader(onRequest: (request: ClientRequest) => void): Undo {
  const { ClientRequest } = loadHttp();
  const seen = new WeakSet<ClientRequest>();
  const wrap = (original: GetHeader): GetHeader =>
    function (name) {
      if (this instanceof ClientRequest && !seen.has(this) && seen.add(this)) onRequest(this);
      return original.call(this, name);
    };
  const onClass = patch(ClientRequest.prototype, 'getHeader', wrap);
  return (
    onClass.applied
      ? onClass
      : patch(Object.getPrototypeOf(ClientRequest.prototype) as object, 'getHeader', wrap)
  ).undo;
}

function makeTrialRequest(): void {
  const options = { host: 'trial.invalid', createConnection: (): undefined => undefined, [OWN_DIAL]: true };
  new (loadHttp().ClientRequest)(options).on('error', () => {}).destroy();
}

/**
 * Lets `setTimeout()` on a request act while its tunnel is made. Node starts that timer at `connect`, and a silent
 * proxy is as a silent server to the program. A `timeout` option stays in force until then, as does a shorter limit.
 */
function hookTimeouts(prototype: ClientRequest): Undo {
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
  return patch(prototype, 'setTimeout', wrap).undo;
}

/** Sees each socket as it goes to a request. One that we have left alone gets a last check. */
function hookSockets(context: Context, prototype: ClientRequest): Undo {
  const wrap = (original: OnSocket): OnSocket =>
    function (socket, error) {
      if (error || !socket) return original.call(this, socket, error);
      if (!this.reusedSocket) expectLateDial(context, this, socketBeneath(socket) ?? socket);
      if (!mayEscape(context, socket)) return original.call(this, socket, error);
      loadEscapes().checkSocket(context, this, socket, (refusal) => {
        if (refusal) this.destroy(refusal);
        original.call(this, socket, refusal);
      });
    };
  return patch(prototype, ON_SOCKET, wrap).undo;
}

/** An agent may hand over a socket first and dial it later. A dial to the target's port is then for this request. */
function expectLateDial(context: Context, request: ClientRequest, socket: Socket): void {
  const pending = socket.pending ? context.pendingRequests.of(request) : undefined;
  if (!pending) return;
  context.handedOver.set(socket, (address) => {
    // An agent that has changed the path dials a proxy of the program's own.
    const isForTarget = request.path === pending.path && !context.router.bypass(address);
    return isForTarget || address.host === request.host ? pending.contextFor(address) : undefined;
  });
}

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
    path: request.path,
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
