// The hooks of undici. Each request of the global dispatcher is tagged with its route, which covers fetch, WebSocket
// and EventSource. The dispatcher stays the same object. No undici is loaded for this, and any version is served.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { BoundedMap } from '../common/bounded-map';
import { Deadline } from '../common/deadline';
import { codeOf } from '../common/errors';
import { isRouteObserved, reportError } from '../common/events';
import { nodesGlobal } from '../common/lazy';
import { once, override, patch } from '../common/patch';
import { monotonicNow } from '../common/timers';
import { isCalledFrom } from '../internals/callers';
import {
  CHANNELS,
  type Dispatch,
  GLOBAL_DISPATCHER_SLOTS,
  type UndiciPool,
  type UndiciRequest,
  clientOn,
  clientsOf,
  closeAfterRequest,
  membersOfAgent,
  poolsOf,
  rebindDispatch,
} from '../internals/undici';
import { OWN_PROXY, announce, isDirect } from '../routing/decision';
import { type Target, sameAddress } from '../routing/target';
import type { Address } from '../settings/host';
import { DispatcherPools, isInRoutesPool, targetOfRequest } from '../sockets/agents/dispatcher-pools';
import { generationOf } from '../sockets/agents/generation';
import {
  DIAL_CONTEXT,
  type DialContext,
  denialOf,
  denialOfProxyRequest,
  isProxyRequest,
} from '../sockets/dial-context';
import { isTls } from '../sockets/hold';
import { isMockFacade } from './compat/mocks';
import { checkOpenSocket, dialOf, earlierConnection, mayEscape } from './last-check';
import { hostKey, routingNow, state } from './state';
import type { FirstStage } from './triggers';

type Connector = (...args: unknown[]) => unknown;
type Factory = (origin: string | URL, options: { connect?: object | Connector }) => UndiciPool;

/** The dispatchers that have been looked at, and the maps of pools of those that were patched. */
const seen = new WeakSet<object>();

/** The clients that the global dispatcher had at `bootstrap()`. Only requests from before it can reach them. */
const earlierClients = new WeakSet<object>();

/** What the `connect` function of the program's own that is running now dials for. */
let connectorsContext: DialContext | undefined;

/** Call it at each start of routing, and when the options have changed. */
export function hookUndici(wasRunning: boolean, stage?: FirstStage): void {
  if (!wasRunning) {
    // Under the first stage, any earlier request would have installed the hooks.
    hasEarlierConnections = !stage && hasGlobalDispatcher();
    for (const [name, listener] of Object.entries(LISTENERS)) subscribe(name, listener);
    if (hasEarlierConnections) checkWrites();
    if (stage?.undiciMessage) onRequest(stage.undiciMessage);
  }
  // A proxy function needs the dispatcher from the first request on, whichever way that is made.
  if (typeof state.router.options.proxy === 'function') loadGlobalDispatcher();
  hookGlobalDispatchers(() => state.earlier);
}

function hasGlobalDispatcher(): boolean {
  return GLOBAL_DISPATCHER_SLOTS.some((slot) => slot in nodesGlobal);
}

/**
 * Has Node's own undici fill the empty slots, which reading one of its classes does. It is left alone if another has
 * filled one, since version 8 would replace the dispatcher that a program has given an older one.
 */
function loadGlobalDispatcher(): void {
  if (!hasGlobalDispatcher()) void nodesGlobal.Headers;
}

/** Patches fetch, so that the dispatcher is patched before fetch first uses it. */
export function hookFetch(scope: typeof globalThis): void {
  // A mock or a framework has put its own there, with properties that a wrapper would hide.
  if (Object.keys(scope.fetch ?? {}).length > 0) return;
  const load = once(loadGlobalDispatcher);
  patch<typeof fetch>(scope, 'fetch', (original) => (...args) => {
    load();
    hookGlobalDispatchers();
    return Reflect.apply(original, undefined, args);
  });
}

/**
 * Patches a dispatcher that has become the global one. `generationFor` tells to which route a pool that it has already
 * belongs, where that is known; the others get no more requests.
 */
function hookGlobalDispatchers(generationFor?: (pool: UndiciPool, origin: string) => string | false): void {
  // It runs for each fetch, and an iterator would cost more than the work.
  for (let at = 0; at < GLOBAL_DISPATCHER_SLOTS.length; at++) {
    const agent = (nodesGlobal as Record<symbol, object | undefined>)[GLOBAL_DISPATCHER_SLOTS[at] as symbol];
    if (!agent || seen.has(agent)) continue;
    seen.add(agent);
    const pools = hookAgent(agent);
    for (const [origin, pool] of pools ? poolsOf(agent) : []) {
      for (const client of clientsOf(pool)) earlierClients.add(client);
      const generation = generationFor?.(pool, origin);
      if (generation) pools?.earlier.set(origin, generation);
    }
  }
}

/** A mock, a proxy agent or a wrapper is not patched. It dials through others, which the channels tell of. */
function hookAgent(agent: object): DispatcherPools | undefined {
  const members = membersOfAgent(agent);
  if (!members || seen.has(members.pools)) return undefined;
  seen.add(members.pools);
  let send: Dispatch;
  const pools = new DispatcherPools(agent, (options, handler) => send.call(agent, options, handler));

  patch<Factory>(agent, members.factory, (factory) => (name, options) => {
    const tagged = pools.makePool((origin, tag) =>
      factory.call(agent, origin, { ...options, connect: withTag(options.connect, tag) }),
    );
    return tagged ?? factory.call(agent, name, options);
  });
  patch<Dispatch>(agent, members.dispatch, (original) => {
    send = original;
    return (options, handler) => {
      const target = targetOfRequest(options);
      if (!target || isProxyRequest(options.method, options.path, target))
        return send.call(agent, options, handler);
      state.renewConnect();
      return pools.dispatch(contextFor(target, options), options, handler);
    };
  });
  rebindDispatch(agent);
  return pools;
}

/** The context for the dial of a request that begins now. */
function contextFor(target: Target, { servername, upgrade }: UndiciRequest): DialContext {
  const routing = routingNow(target, servername);
  const needsTunnel = upgrade ? 'upgrade' : undefined;
  return { router: state.router, target, routing, needsTunnel, onHeld: outwaitDefaultTimeout };
}

/** A pool's `connect` option with the tag. undici passes an object's fields on to each dial; a function takes none. */
function withTag(connect: object | Connector | undefined, tag: () => DialContext): object | Connector {
  if (typeof connect !== 'function') return { ...connect, [DIAL_CONTEXT]: tag };
  return (...args: unknown[]): unknown => {
    connectorsContext = tag();
    try {
      return (connect as Connector)(...args);
    } finally {
      connectorsContext = undefined;
    }
  };
}

const DEFAULT_LIMIT_MS = 10_000;

/**
 * Makes undici's default limit for a connection wait for the tunnel, which has a limit of its own. It would cut
 * failover short and hide our error. Any other limit is the caller's, and holds.
 */
function outwaitDefaultTimeout(socket: Socket): void {
  if (!socket.connecting) return;
  const started = monotonicNow();
  const { destroy } = socket;
  const value = (error?: Error): Socket => {
    if (!socket.connecting || !isDefaultTimeout(error, monotonicNow() - started))
      return destroy.call(socket, error);
    if (!isTls(socket)) return socket;
    return socket.once('connect', () => {
      const deadline = new Deadline(DEFAULT_LIMIT_MS, () => socket.destroy(error)).unref();
      socket.once('secureConnect', () => deadline.clear());
    });
  };
  override(socket, 'destroy', value);
  // Not `delete`, after which V8 would keep the socket's fields in a dictionary and slow each request on it.
  socket.once('connect', () => {
    if (socket.destroy === value) socket.destroy = destroy;
  });
}

function isDefaultTimeout(error: Error | undefined, elapsedMs: number): boolean {
  if (codeOf(error) !== 'UND_ERR_CONNECT_TIMEOUT') return false;
  // Early releases of version 6 do not name the limit, and their timer is coarse.
  const named = /timeout: (\d+)ms/.exec(error?.message ?? '')?.[1];
  return Math.abs(Number(named ?? elapsedMs) - DEFAULT_LIMIT_MS) <= (named ? 0 : 1000);
}

// Every other dispatcher announces each request and each dial on a channel, which tells our `connect()`
// that the dial is HTTP. Such a connection takes the route of that moment, and keeps it.

/** What undici publishes of a dial, before it and when it has ended. */
type DialParams = { protocol: string; host: string; servername?: string | null };

/** The dials to each host and port that undici has announced, and that have not ended. */
const announced = new Map<string, { count: number; params: DialParams }>();
/** The latest request for each origin, without its headers and body. A dial for that origin is taken to be like it. */
const latestRequests = new BoundedMap<string, UndiciRequest>(500);
/** A proxy agent that forwards leaves the target as the request's origin, and dials another. */
let latestForwarded: UndiciRequest | undefined;
/** The requests whose connection is checked as they are written, each with its refusal if `deny` stops it. */
const checkedRequests = new WeakMap<UndiciRequest, Error | undefined>();
/** An undici was loaded before us, and may hold direct connections. */
let hasEarlierConnections = false;

const LISTENERS = {
  [CHANNELS.request]: onRequest,
  [CHANNELS.dial]: onDial,
  [CHANNELS.connected]: onDialEnd,
  [CHANNELS.dialFailed]: onDialEnd,
};

export function stopListeningToUndici(): void {
  for (const [name, listener] of Object.entries(LISTENERS)) unsubscribe(name, listener);
  unsubscribe(CHANNELS.send, onWrite);
  announced.clear();
}

/** What a dial to this address is for, if undici has announced one. `servername` is the name that it gives TLS. */
export function announcedDial(address: Address, servername: string | undefined): DialContext | undefined {
  if (announced.size === 0) return undefined;
  const found = announced.get(keyOf(address)) ?? announced.get(keyOf({ ...address, host: servername ?? '' }));
  if (!found) return undefined;
  const dial = connectorsContext?.target.port === address.port ? connectorsContext : contextOf(found.params);
  // With a server name, undici dials that name and answers the look-up itself.
  const isAsNamed = sameAddress(dial.target, address) || address.host === found.params.servername;
  return isAsNamed ? dial : { ...dial, target: { ...dial.target, ...address } };
}

function onRequest(message: unknown): void {
  const { request } = message as { request: UndiciRequest };
  if (isInRoutesPool(request)) return;
  const target = targetOfRequest(request);
  if (!target) return;
  const { router } = state;
  const { method, path, upgrade, servername } = request;
  const origin = String(request.origin).replace(/\/$/, '');
  const toProxy = method === 'CONNECT' || !String(path).startsWith('/');
  const routing = routingNow(target, servername);
  latestRequests.set(origin, { method, path, upgrade, servername });
  if (toProxy && method !== 'CONNECT') latestForwarded = { method, path };
  state.renewConnect();
  // This may be the first request of a dispatcher that has just become the global one, and of its first pool.
  hookGlobalDispatchers(
    (pool, name) => name === origin && !upgrade && pool.stats?.connected === 0 && generationOf({ routing }),
  );

  const denial = toProxy ? denialOfProxyRequest(router, method, path) : denialOf(router, target, routing);
  if (denial) checkWrites();
  if (denial || hasEarlierConnections) checkedRequests.set(request, denial);
  // A ProxyAgent has a proxy of its own. If that is ours, the request is announced where it is taken over.
  if (isRouteObserved() && !toProxy && !isCalledFrom('undicisProxyAgent', 24)) announce(target, routing);
}

function onDial(message: unknown): void {
  const params = (message as { connectParams: DialParams }).connectParams;
  for (const key of keysOf(params))
    announced.set(key, { count: (announced.get(key)?.count ?? 0) + 1, params });
}

function onDialEnd(message: unknown): void {
  const { connectParams: params, socket } = message as { connectParams: DialParams; socket?: Socket };
  const keys = keysOf(params).filter((key) => announced.has(key));
  for (const key of keys) if (--(announced.get(key) as { count: number }).count === 0) announced.delete(key);
  // A connector of the program's own may have dialled an address of its choice, or have passed our `connect()` by.
  if (socket && keys.length > 0 && mayEscape(socket)) checkOpenSocket(contextOf(params), socket);
}

/** This check costs each request a message, so it starts only once a request may need it. */
function checkWrites(): void {
  unsubscribe(CHANNELS.send, onWrite);
  subscribe(CHANNELS.send, onWrite);
}

/** Refuses a request that `deny` stops, or that would leave on a direct connection from before `bootstrap()`. */
function onWrite(message: unknown): void {
  const { request, socket } = message as { request: UndiciRequest; socket: Socket };
  const denial = checkedRequests.get(request);
  if (denial) return void socket.destroy(reportError(denial));
  if (dialOf(socket) || isMockFacade(socket)) return;
  const target = targetOfRequest(request);
  if (!target || target.port !== socket.remotePort || isProxyRequest(request.method, request.path, target))
    return;
  if (isDirect(routingNow(target, request.servername)) || earlierClients.has(clientOn(socket))) return;
  // One that began before `bootstrap()` too may finish, as the last on its connection.
  if (checkedRequests.has(request)) socket.destroy(earlierConnection(target));
  else closeAfterRequest(socket);
}

function contextOf(params: DialParams): DialContext {
  const origin = `${params.protocol}//${params.host}`;
  const request = latestRequests.get(origin) ?? latestForwarded ?? { method: 'GET', path: '/' };
  const target = targetOfRequest({ ...request, origin }) as Target;
  const dial = contextFor(target, request);
  const toProxy = isProxyRequest(request.method, request.path, target);
  return toProxy ? { ...dial, routing: OWN_PROXY, toProxy } : dial;
}

function keysOf({ protocol, host, servername }: DialParams): string[] {
  const target = targetOfRequest({ origin: `${protocol}//${host}`, method: 'GET', path: '/' });
  const names = target ? new Set([target.host, servername || target.host]) : [];
  return [...names].map((name) => keyOf({ host: name, port: target?.port ?? 0 }));
}

function keyOf({ host, port }: Address): string {
  return `${hostKey(host)}:${port}`;
}
