import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { loadHttp } from '../common/lazy';
import { define, plainSetter } from '../common/patch';
import { hidden, symbolOf } from './symbols';
import { ASSIGNED_BEFORE_DIAL } from './ways-in';

// Parts of Node's HTTP client, from `lib/_http_agent.js`, `lib/_http_client.js` and `lib/https.js`.

export type AddRequest = (
  this: Agent,
  request: ClientRequest,
  options: RequestOptions | string,
  port?: number,
  localAddress?: string,
) => void;

/** A constructor that returns its argument makes a subclass define its fields on that object. */
const Given = function (object: object): object {
  return object;
} as unknown as new (object: object) => object;

class WithField extends Given {
  [ASSIGNED_BEFORE_DIAL]: unknown = undefined;
}

/** Gives a request that field as its own, as the assignment would have. V8 compiles this way; `defineProperty` it does not. */
export function assignOwnField(request: ClientRequest, value: unknown): void {
  new WithField(request)[ASSIGNED_BEFORE_DIAL] = value;
}

export function addRequestOf(agent: unknown): AddRequest | undefined {
  return (agent as { addRequest?: AddRequest } | undefined)?.addRequest;
}

export function agentOf(request: ClientRequest): Agent | undefined {
  return (request as { agent?: Agent }).agent;
}

/** Closes a free socket, and has its agent forget it now. */
export function evict(socket: Socket): void {
  socket.destroy().emit('agentRemove');
}

/** The `timeout` option of a request. */
export function timeoutOf(request: ClientRequest): number | undefined {
  return (request as { timeout?: number }).timeout;
}

/** Ends a destroyed request that never entered an agent, with the events that Node would give it. */
export function endWithoutSocket(request: ClientRequest): void {
  request.onSocket(undefined as never);
}

const delegating = new WeakMap<object, boolean>();

/** Whether the agent's requests pass `http.Agent`'s own `addRequest`. */
export function entersNodesAgent(agent: unknown): boolean {
  const addRequest = addRequestOf(agent);
  if (typeof addRequest !== 'function') return false;
  if (delegating.get(addRequest) || addRequest === addRequestOf(loadHttp().Agent.prototype)) return true;
  // From Node 22 on, `https.Agent` has one of its own, which ends in that of `http.Agent`.
  if (!delegating.has(addRequest))
    delegating.set(addRequest, String(addRequest).includes('Call(HttpAgent.prototype.addRequest'));
  return delegating.get(addRequest) === true;
}

/** The method by which an agent has a socket made for a request, at once or when that leaves its queue. */
export const CREATE_SOCKET = 'createSocket';

/** Whether the agent leaves it to Node when a socket is made, as agent-base and its heirs do not. */
export function poolsAsNodeDoes(agent: Agent): boolean {
  // Our own patch of it is in no listing.
  const owner = Object.keys(agent).includes(CREATE_SOCKET) ? agent : (Object.getPrototypeOf(agent) as object);
  return Reflect.get(owner, CREATE_SOCKET) === Reflect.get(loadHttp().Agent.prototype, CREATE_SOCKET);
}

/** The URL parts of the proxy that Node's built-in support has given the agent, if it has. */
export function builtInProxyOf(agent: unknown): object | undefined {
  const config = hidden(Object(agent) as object, 'kProxyConfig') as {
    proxyConnectionOptions?: object;
  } | null;
  return config?.proxyConnectionOptions;
}

/** Has the agent do without that proxy for as long as `isHidden` says so. */
export function hideBuiltInProxy(agent: Agent, isHidden: () => boolean): void {
  const key = symbolOf(agent, 'kProxyConfig');
  const config = hidden(agent, 'kProxyConfig');
  if (key) define(agent, key, { get: () => (isHidden() ? null : config), set: plainSetter(key) });
}

/** A word that only Node's own `addRequest` has in its text. */
export const ADD_REQUEST_TEXT = 'kRequestAsyncResource';

/** A word that only `Socket.prototype.connect` of `lib/net.js` has in its text. */
export const CONNECT_TEXT = 'normalizedArgsSymbol';

/** The socket that a TLS socket was put on. */
export function socketBeneath(socket: Socket): Socket | undefined {
  return (socket as { _parent?: Socket | null })._parent ?? undefined;
}

/** Whether a socket has a handle, as one that really dials does, and a mock's does not. */
export function hasHandle(socket: Socket): boolean {
  return Boolean((socket as { _handle?: object | null })._handle);
}

/** The socket of an HTTP/2 session (`lib/internal/http2/core.js`). The public one cannot be destroyed. */
export function socketOfSession(session: object): Socket {
  return hidden(session, 'socket') as Socket;
}

/** The request that a socket is serving (`lib/_http_client.js`). */
export function requestOn(socket: Socket): NodeJS.EventEmitter | undefined {
  return (socket as { _httpMessage?: NodeJS.EventEmitter | null })._httpMessage ?? undefined;
}
