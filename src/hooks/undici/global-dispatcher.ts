// Tags each request of the global dispatcher with its route, which covers fetch, WebSocket and EventSource. The
// dispatcher stays the same object. No undici is loaded for this, and any version is served.
import { nodesGlobal } from '../../common/lazy';
import { patch } from '../../common/patch';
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
import { routingNow, state } from '../state';
import { outwaitDefaultTimeout } from './connect-timeout';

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
      state.renewPatches();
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
