import { type Undo, undoAll } from '../common/patch';
import { isOrdinaryNode } from './release';
import { isLoaded, loading, moduleLoadList, watchBuiltIns } from './ways-in';

/** A callback that waits for a built-in module. */
interface Waiter {
  readonly name: string;
  run(): void;
}

const waiters = new Set<Waiter>();
let unwatch: Undo | undefined;

/**
 * Calls `use` as Node first loads a built-in module, by `require` or `import`, or at once if it may have.
 * `fresh` says that nobody has had its exports yet. Returns the undo of the wait and of `use`.
 */
export function whenLoaded(name: string, use: (fresh: boolean) => Undo): Undo {
  if (!moduleLoadList() || isLoaded(name)) return use(loading.includes(name));

  let undo: Undo | undefined;
  const waiter = { name, run: (): void => void (undo = use(true)) };
  waiters.add(waiter);
  unwatch ??= watchBuiltIns(runWaiters);
  return () => {
    stopWaiting(waiter);
    undo?.();
  };
}

function runWaiters(name: string): void {
  for (const waiter of waiters) {
    if (waiter.name !== name) continue;
    stopWaiting(waiter);
    waiter.run();
  }
}

function stopWaiting(waiter: Waiter): void {
  if (!waiters.delete(waiter) || waiters.size > 0) return;
  unwatch?.();
  unwatch = undefined;
}

/**
 * Runs `hook` once, as the first of these built-in modules is loaded and before the program gets it. So a program
 * that makes no request never loads them. Where the hooks may have to load more than that, it runs at once.
 */
export function onLoad(modules: string[], hook: () => Undo): Undo {
  if (!isOrdinaryNode) return hook();
  let hasRun = false;
  const once = (): Undo => {
    if (hasRun) return () => {};
    hasRun = true;
    return hook();
  };
  return undoAll(modules.map((name) => whenLoaded(name, once)));
}

/**
 * Shows a change to a built-in module's exports to those that have imported them by name. That reads every lazy export
 * of Node's. One of them may be what is loading a module now, and V8 aborts if it is read from within its own getter.
 */
export function syncImports(): void {
  if (loading.length > 0) process.nextTick(syncImports);
  else (require('node:module') as typeof import('node:module')).syncBuiltinESMExports();
}
