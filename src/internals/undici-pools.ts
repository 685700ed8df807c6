import Module from 'node:module';
import { type Undo, patch } from '../common/patch';
import { hidden, symbolOf } from './symbols';

// The pools of an installed undici, from `lib/dispatcher/pool-base.js`. Without them, as in a bundle, a request that
// waits in a private dispatcher's pool takes the settings of the moment when it leaves.

type Dispatch = (this: Record<symbol, unknown>, options: object, handler: object) => boolean;

/**
 * Calls `onQueued` for each request that a pool queues, in the undici that has this class for its requests
 * (`lib/core/request.js`).
 */
export function watchPools(
  requestClass: unknown,
  onQueued: (options: object, handler: object) => void,
): Undo | undefined {
  const prototype = poolBaseOf(requestClass)?.prototype;
  const inner = prototype && symbolOf(prototype, 'dispatch');
  if (!inner) return undefined;
  // The inner method gets the handler as it is queued. In version 6 a pool keeps the one that it met first.
  const method = symbolOf(Object.getPrototypeOf(prototype) as object, 'Intercepted Dispatch')
    ? 'dispatch'
    : inner;
  let counter: symbol | undefined;
  const wrap = (original: Dispatch): Dispatch =>
    function (options, handler) {
      counter ??= symbolOf(this, 'queued') ?? Symbol();
      const queued = this[counter];
      const hasRoom = original.call(this, options, handler);
      if (this[counter] !== queued) onQueued({ ...options, origin: hidden(this, 'url') }, handler);
      return hasRoom;
    };
  return patch(prototype, method, wrap).undo;
}

function poolBaseOf(requestClass: unknown): { prototype: object } | undefined {
  const loaded = (Module as { _cache?: Record<string, NodeJS.Module | undefined> })._cache ?? {};
  const file = Object.keys(loaded).find(
    (name) => name.endsWith('request.js') && loaded[name]?.exports === requestClass,
  );
  const pools = loaded[file?.replace(/core(.)request\.js$/, 'dispatcher$1pool-base.js') ?? ''];
  return (pools?.exports as { PoolBase?: { prototype: object } } | undefined)?.PoolBase;
}
