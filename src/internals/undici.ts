// Parts of undici 6, 7 and 8, as a package and inside Node.
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { attempt } from '../common/errors';
import { hidden, symbolOf } from './symbols';
import { UNDICI_REQUEST_CHANNEL } from './ways-in';

/** Where `lib/global.js` keeps the global dispatcher: up to version 7, and from 8. */
export const GLOBAL_DISPATCHER_SLOTS = [1, 2].map((slot) => Symbol.for(`undici.globalDispatcher.${slot}`));

/** From `lib/core/diagnostics.js`. */
export const CHANNELS = {
  request: UNDICI_REQUEST_CHANNEL,
  send: 'undici:client:sendHeaders',
  dial: 'undici:client:beforeConnect',
  connected: 'undici:client:connected',
  dialFailed: 'undici:client:connectError',
};

/** A request, as it is given to `dispatch()` and as it is published (`lib/core/request.js`). */
export interface UndiciRequest {
  origin?: string | URL | undefined;
  readonly method: string;
  readonly path: string;
  readonly upgrade?: unknown;
  readonly servername?: string | null | undefined;
}

export type Dispatch = (options: UndiciRequest, handler: object) => boolean;

/** What an `Agent` keeps for an origin. */
export interface UndiciPool extends EventEmitter {
  dispatch: Dispatch;
  close(): Promise<void>;
  readonly stats?: { readonly connected: number; readonly pending: number };
}

/** Whether these are the options that `lib/core/connect.js` dials with. */
export function looksLikeUndicisDial(options: object): boolean {
  const { highWaterMark } = options as { highWaterMark?: number };
  const hasItsKeys = Object.hasOwn(options, 'path') && Object.hasOwn(options, 'localAddress');
  return hasItsKeys && (highWaterMark === 16 * 1024 || highWaterMark === 64 * 1024);
}

// An Agent and its pools, from `lib/dispatcher/agent.js`.

/** An Agent's pools by name. Version 7 keeps a count beside each. */
type Pools = Map<string, UndiciPool | { dispatcher: UndiciPool }>;

/**
 * The private members of undici's own `Agent`, or undefined for a mock, a proxy agent or a wrapper. `dispatch` runs
 * beneath any interceptor, and takes the pool named `String(origin)`. If there is none, `factory` makes it.
 */
export function membersOfAgent(
  agent: object,
): { dispatch: symbol; factory: symbol; pools: Pools } | undefined {
  const [factory, pools] = [symbolOf(agent, 'factory'), hidden(agent, 'clients') as Pools | undefined];
  if (!factory || !pools?.get || !symbolOf(agent, 'onDrain')) return undefined;
  for (let owner: object | null = agent; owner; owner = Object.getPrototypeOf(owner) as object | null) {
    const dispatch = symbolOf(owner, 'dispatch');
    if (dispatch) return { dispatch, factory, pools };
  }
  return undefined;
}

/** Has an Agent of version 6 look its inner `dispatch` up again, which it has bound at its first request. */
export function rebindDispatch(agent: object): void {
  const bound = symbolOf(agent, 'Intercepted Dispatch');
  if (bound) Reflect.deleteProperty(agent, bound);
}

export function poolsOf(agent: object): [name: string, pool: UndiciPool][] {
  return [...(hidden(agent, 'clients') as Pools)].map(([name, kept]) => [name, poolIn(kept)]);
}

/** Takes the pools of this name out of the Agent. Version 8 has a second one for requests that refuse HTTP/2. */
export function takePools(agent: object, name: string): UndiciPool[] {
  const pools = hidden(agent, 'clients') as Pools;
  (hidden(agent, 'origins') as Set<string> | undefined)?.delete(name);
  return [name, `${name}#http1-only`].flatMap((each) => {
    const kept = pools.get(each);
    return kept && pools.delete(each) ? [poolIn(kept)] : [];
  });
}

function poolIn(kept: UndiciPool | { dispatcher: UndiciPool }): UndiciPool {
  return 'dispatcher' in kept ? kept.dispatcher : kept;
}

// A pool's clients, each of which has one connection, from `lib/dispatcher/client.js`.

export function clientsOf(pool: UndiciPool): object[] {
  return (hidden(pool, 'clients') as object[] | undefined) ?? [pool];
}

export function hasHttp2(pool: UndiciPool): boolean {
  return clientsOf(pool).some(
    (client) => (hidden(client, 'http context') as { version?: string } | null)?.version === 'h2',
  );
}

export function clientOn(socket: Socket): object {
  return Object(hidden(socket, 'client')) as object;
}

/** Has the client close an HTTP/1 connection after its present request. */
export function closeAfterRequest(socket: Socket): void {
  const reset = symbolOf(socket, 'reset');
  if (reset) Reflect.set(socket, reset, true);
}

// A request's handler, from `lib/web/fetch/index.js` and `lib/api/api-request.js`. Version 8 has renamed its methods.

type Abort = (reason: unknown) => void;

interface Handler {
  abort?: Abort | null;
  onConnect?(abort: Abort): void;
  onRequestStart?(controller: { abort: Abort }): void;
  onError?(error: unknown): void;
  onResponseError?(controller: null, error: unknown): void;
}

let handlerKey: symbol | undefined;

/** What was dispatched with a request that has been published. */
export function handlerOf(request: UndiciRequest): object {
  if (!handlerKey || !(handlerKey in request)) handlerKey = symbolOf(request, 'handler');
  return Object(handlerKey && Reflect.get(request, handlerKey)) as object;
}

export function failHandler(handler: Handler, error: unknown): void {
  if (handler.onError) handler.onError(error);
  else handler.onResponseError?.(null, error);
}

/**
 * Calls `onAbort` if the request is aborted before it has a connection, and has its caller told at once. undici itself
 * listens only from then on. This serves fetch and `request()`, whose handlers may be started twice.
 */
export function onEarlyAbort(handler: Handler, onAbort: () => void): void {
  const isRequest = handler.constructor?.name === 'RequestHandler' && 'runInAsyncScope' in handler;
  if (handler.abort !== null || !(isRequest || Object.keys(handler).slice(0, 2).join() === 'body,abort'))
    return;
  let started: Handler['abort'] = undefined;
  const abort: Abort = (reason) => {
    if (!started || handler.abort !== started) return;
    // fetch tells of one abort twice.
    started = undefined;
    onAbort();
    if (isRequest) failHandler(handler, reason);
  };
  attempt(() => (handler.onConnect ? handler.onConnect(abort) : handler.onRequestStart?.({ abort })));
  started = handler.abort;
}
