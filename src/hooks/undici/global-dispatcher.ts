// Tags each request of the global dispatcher with its route, which covers fetch, WebSocket and EventSource. The
// dispatcher stays the same object. No undici is loaded for this, and any version is served.
import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { codeOf } from '../../common/errors';
import { nodesGlobal } from '../../common/lazy';
import { patch } from '../../common/patch';
import { monotonicNow } from '../../common/timers';
import {
  type Dispatch,
  GLOBAL_DISPATCHER_SLOTS,
  type UndiciPool,
  clientsOf,
  membersOfAgent,
  poolsOf,
  rebindDispatch,
} from '../../internals/undici';
import { DispatcherPools, targetOfRequest } from '../../sockets/agents/dispatcher-pools';
import { DIAL_CONTEXT, type DialContext, isProxyRequest } from '../../sockets/dial-context';
import { isTls } from '../../sockets/hold';
import { routingNow, state } from '../state';

type Connector = (...args: unknown[]) => unknown;
type Factory = (origin: string | URL, options: { connect?: object | Connector }) => UndiciPool;

/** The dispatchers that have been looked at, and the maps of pools of those that were patched. */
const seen = new WeakSet<object>();

/** The clients that the global dispatcher had at `bootstrap()`. Only requests from before it can reach them. */
export const earlierClients = new WeakSet<object>();

/** What the `connect` function of the program's own that is running now dials for. */
export let connectorsContext: DialContext | undefined;

export function hasGlobalDispatcher(): boolean {
  return GLOBAL_DISPATCHER_SLOTS.some((slot) => slot in nodesGlobal);
}

/**
 * Has Node's own undici fill the empty slots, which reading one of its classes does. It is left alone if another has
 * filled one, since version 8 would replace the dispatcher that a program has given an older one.
 */
export function loadGlobalDispatcher(): void {
  if (!hasGlobalDispatcher()) void nodesGlobal.Headers;
}

/** Patches fetch, so that the dispatcher is patched before fetch first uses it. */
export function hookFetch(scope: typeof globalThis): void {
  // A mock or a framework has put its own there, with properties that a wrapper would hide.
  if (Object.keys(scope.fetch ?? {}).length > 0) return;
  let isLoaded = false;
  patch<typeof fetch>(scope, 'fetch', (original) => (...args) => {
    if (!isLoaded) loadGlobalDispatcher();
    isLoaded = true;
    hookGlobalDispatchers();
    return Reflect.apply(original, undefined, args);
  });
}

/**
 * Patches a dispatcher that has become the global one. `generationOf` tells to which route a pool that it has already
 * belongs, where that is known; the others get no more requests.
 */
export function hookGlobalDispatchers(
  generationOf?: (pool: UndiciPool, origin: string) => string | undefined,
): void {
  // It runs for each fetch, and an iterator would cost more than the work.
  for (let at = 0; at < GLOBAL_DISPATCHER_SLOTS.length; at++) {
    const agent = (nodesGlobal as Record<symbol, object | undefined>)[GLOBAL_DISPATCHER_SLOTS[at] as symbol];
    if (!agent || seen.has(agent)) continue;
    seen.add(agent);
    const pools = hookAgent(agent);
    for (const [origin, pool] of pools ? poolsOf(agent) : []) {
      for (const client of clientsOf(pool)) earlierClients.add(client);
      const generation = generationOf?.(pool, origin);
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
      const dial: DialContext = {
        router: state.router,
        target,
        routing: routingNow(target, options.servername),
        needsTunnel: options.upgrade ? 'upgrade' : undefined,
        onSocket: outwaitDefaultTimeout,
      };
      return pools.dispatch(dial, options, handler);
    };
  });
  rebindDispatch(agent);
  return pools;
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
export function outwaitDefaultTimeout(socket: Socket, isRouted: boolean): void {
  if (!isRouted || !socket.connecting) return;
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
  Object.defineProperty(socket, 'destroy', { value, writable: true, configurable: true });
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
