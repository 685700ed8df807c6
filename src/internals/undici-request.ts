import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { hidden, symbolOf } from './symbols';
import { CHANNELS, type UndiciRequest } from './undici';

// A request of undici on its way to a connection, from `lib/core/request.js` and `lib/dispatcher/`.

type Abort = (reason?: unknown) => void;

interface RequestInside extends UndiciRequest {
  abort: Abort | null;
  onConnect?(abort: Abort): void;
  onRequestStart?(abort: Abort, context: null): void;
  onError?(error: unknown): void;
  onResponseError?(error: unknown): void;
}

const startedEarly = new WeakSet<UndiciRequest>();
const realAborts = new WeakMap<UndiciRequest, Abort>();

/** Runs `dispatch`, and tells `onRequest` of the request that undici makes for it, before undici dials. */
export function noticingRequests(
  onRequest: (request: UndiciRequest) => void,
  dispatch: () => boolean,
): boolean {
  const listener = (message: unknown): void => onRequest((message as { request: UndiciRequest }).request);
  subscribe(CHANNELS.request, listener);
  try {
    return dispatch();
  } finally {
    unsubscribe(CHANNELS.request, listener);
  }
}

/** Whether the request has yet to be given a connection. */
export function awaitsConnection(request: UndiciRequest): boolean {
  if (request.aborted || request.completed) return false;
  return !(request as RequestInside).abort || startedEarly.has(request);
}

/** What was dispatched with the request. Without it, one that has waited in a pool takes the settings of when it leaves. */
export function handlerOf(request: UndiciRequest): object | undefined {
  return hidden(request, 'handler') as object | undefined;
}

/** Whether the handler is that of fetch or of `request()` and its kin, and not one that the program wrote. */
export function hasUndicisHandler(request: UndiciRequest): boolean {
  const handler = Object(handlerOf(request)) as object;
  const has = (name: string): boolean => Array.isArray(request.headers) && request.headers.includes(name);
  // Version 8 sends `Sec-Fetch-Mode` to secure origins alone.
  const isFetch =
    has('sec-fetch-mode') || (has('accept-language') && 'body' in handler && 'abort' in handler);
  return isFetch || 'runInAsyncScope' in handler;
}

/**
 * Starts the request's handler now, and not again when there is a connection, so that `onAbort` hears of an
 * abort until then. Without this, an abort leaves the tunnel's set-up to run to its end.
 */
export function startEarly(request: UndiciRequest, onAbort: Abort): void {
  const inside = request as RequestInside;
  const name = inside.onRequestStart ? 'onRequestStart' : 'onConnect';
  const start = inside[name];
  if (!start || startedEarly.has(request) || !(inside.onResponseError ?? inside.onError)) return;
  startedEarly.add(request);
  let isAborted = false;
  inside[name] = (real: Abort): void => {
    startedEarly.delete(request);
    realAborts.set(request, real);
    if (isAborted) real();
  };
  const abort: Abort = (reason) => {
    const real = realAborts.get(request);
    if (real) real(reason);
    // Only undici can make its error for an abort without a reason, so that one waits for the connection as usual.
    else if (reason === undefined) isAborted = true;
    else onAbort(reason);
  };
  start.call(request, abort, null);
}

/** Ends a request that {@link startEarly} has started. Its client skips it when its turn comes. */
export function failRequest(request: UndiciRequest, reason: unknown): void {
  const inside = request as RequestInside;
  // It may have been given a connection since it was aborted.
  const abort = realAborts.get(request);
  if (abort) abort(reason);
  else (inside.onResponseError ?? inside.onError)?.call(request, reason);
}

/** The clients that had requests waiting when a connection of a past route closed, and so will dial again by themselves. */
const redialling = new Set<object>();
const dialledFor = new WeakSet<UndiciRequest>();

function nextRequestOf(client: object): UndiciRequest | undefined {
  return (hidden(client, 'queue') as UndiciRequest[] | undefined)?.[
    hidden(client, 'pending index') as number
  ];
}

/** Notes the socket's client when the socket closes, if that leaves a request waiting. */
export function expectRedial(socket: Socket): void {
  socket.prependOnceListener('close', () => {
    const client = hidden(socket, 'client') as object | null | undefined;
    if (client && nextRequestOf(client)) redialling.add(client);
  });
}

/** The request for which such a client is dialling now. Without it, the dial counts as the latest request's. */
export function requestOfRedial(connector: object): UndiciRequest | undefined {
  for (const client of redialling) {
    const request = nextRequestOf(client);
    if (!request) redialling.delete(client);
    if (!request || dialledFor.has(request) || !hidden(client, 'connecting')) continue;
    if (hidden(client, 'connector') === connector && dialledFor.add(request)) return request;
  }
  return undefined;
}

/**
 * Runs `dispatch` while a pool that the agent makes would copy `extra` into the options of each of its dials, from
 * `lib/dispatcher/agent.js`. Without it, a proxy function is asked again for each connection.
 */
export function withDialOptions(agent: object, extra: object, dispatch: () => boolean): boolean {
  const key = symbolOf(agent, 'options');
  const fields = agent as Record<symbol, { connect?: unknown } | undefined>;
  const options = key && fields[key];
  if (!key || !options || typeof options.connect === 'function') return dispatch();
  fields[key] = { ...options, connect: { ...(options.connect as object), ...extra } };
  try {
    return dispatch();
  } finally {
    fields[key] = options;
  }
}
