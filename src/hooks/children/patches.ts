// The patches of `child_process` and `worker_threads`, for a child or worker that does not simply inherit `process.env`.
import type { WorkerOptions } from 'node:worker_threads';
import { messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import { type Undo, undoAll } from '../../common/patch';
import { syncImports } from '../../internals/builtin-load';
import { type SpawnFilter, filterSpawn, filterSpawnSync } from '../../internals/child-process';
import type { Parent } from './prepare';

const loadStart = lazy(() => require('./start') as typeof import('./start'));

/** Runs a step that must not keep a child from starting. */
function orWarn<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch (error) {
    warnOnce(
      'WARN_PROXY_CHILD',
      `A child may not use the proxy, since proxywide could not prepare it: ${messageOf(error)}`,
    );
    return undefined;
  }
}

export function hookSpawn(current: () => Parent | undefined, fresh: boolean): Undo {
  const filter: SpawnFilter = (request) => {
    const parent = current();
    return parent && orWarn(() => loadStart().prepareSpawn(parent, request));
  };
  const wrapPublic = (kind: 'async' | 'sync'): Undo => {
    const undo = orWarn(() => loadStart().filterPublicFunctions(kind, filter));
    return withImports(() => undo?.(), fresh);
  };
  return undoAll([filterSpawn(filter) ?? wrapPublic('async'), filterSpawnSync(filter) ?? wrapPublic('sync')]);
}

export function hookWorkers(current: () => Parent | undefined, fresh: boolean): Undo {
  const threads = require('node:worker_threads') as { Worker: typeof import('node:worker_threads').Worker };
  const Original = threads.Worker;
  const Wrapped = new Proxy(Original, {
    __proto__: null,
    construct(target, args: [unknown, WorkerOptions?], newTarget): object {
      const parent = current();
      const create = (options = args[1]): object =>
        Reflect.construct(target, [args[0], options], newTarget) as object;
      const start = parent && orWarn(loadStart);
      return parent && start ? start.startWorker(parent, args[1], create) : create();
    },
  } as ProxyHandler<typeof Original>);
  const expose = (Worker: typeof Original): void => {
    Reflect.set(threads, 'Worker', Worker);
    Reflect.set(Original.prototype, 'constructor', Worker);
  };
  expose(Wrapped);
  const unwatch = fresh || current()?.preloaded ? undefined : orWarn(() => loadStart().watchWorkers(current));
  return withImports(() => {
    unwatch?.();
    if (threads.Worker === Wrapped) expose(Original);
  }, fresh);
}

/** Shows a change to a built-in module's exports, and later its undo, to those that have imported them by name. */
function withImports(undo: Undo, fresh: boolean): Undo {
  if (!fresh) syncImports();
  return () => {
    undo();
    syncImports();
  };
}
