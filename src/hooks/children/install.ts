import type { WorkerOptions } from 'node:worker_threads';
import { messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { lazy } from '../../common/lazy';
import { type Undo, undoAll } from '../../common/patch';
import { whenLoaded } from '../../internals/builtin-load';
import { type SpawnFilter, filterSpawn, filterSpawnSync } from '../../internals/child-process';
import { INHERITED_VARIABLE, serializeOptions } from '../../settings/inherited';
import { addPreload, preloadPath, setVariable } from '../../settings/preload';
import type { Settings } from '../../settings/settings';
import type { Context } from '../context';
import type { Parent } from './prepare';

const loadModule = lazy(() => require('node:module') as typeof import('node:module'));
const loadStart = lazy(() => require('./start') as typeof import('./start'));

export interface Launch {
  /** What holds when the `children` setting says nothing. */
  readonly children: boolean;
  /** Node loaded us by `--require`, which it repeats in workers by itself. */
  readonly preloaded: boolean;
}

/** Hands the preload, and the options that can be written down, to Node children and workers. */
export function hookChildren(
  { router: { settings }, firstStage, afterConfigure }: Context,
  launch: () => Launch,
): Undo {
  const written: Parent['written'] = new Set();
  let parent: Parent | undefined;
  let undoVariables: Undo | undefined;
  let undoPatches: Undo | undefined;

  /** `removePreload` is given if the preload is in `NODE_OPTIONS` already, or was until the program took it out. */
  const update = (removePreload?: Undo): void => {
    undoVariables?.();
    const preload = wantedPreload(settings, launch());
    parent = preload ? { preload, settings, written, preloaded: launch().preloaded } : undefined;
    if (!parent) return removePreload?.();
    undoVariables = undoAll([removePreload ?? (addPreload() as Undo), setInherited(parent)]);
    undoPatches ??= undoAll([
      whenLoaded('child_process', (fresh) => hookSpawn(() => parent, fresh)),
      whenLoaded('worker_threads', (fresh) => hookWorkers(() => parent, fresh)),
    ]);
  };
  update(firstStage?.removePreload);
  afterConfigure.push(update);
  return () => {
    parent = undefined;
    undoPatches?.();
    undoVariables?.();
  };
}

/** The path of the preload, if children are to get it. */
function wantedPreload(settings: Settings, launch: Launch): string | undefined {
  let wanted: boolean | undefined;
  try {
    wanted = settings.get('children');
  } catch (error) {
    warnOnce(messageOf(error));
  }
  if (!(wanted ?? launch.children)) return undefined;
  const path = preloadPath();
  if (!path && wanted)
    warnOnce('Children are not routed from a bundle. Start them with -r proxywide/register.');
  return path || undefined;
}

/** Puts the options in `process.env`, for every child that inherits it. */
function setInherited({ settings, written }: Parent): Undo {
  const options = serializeOptions(settings.options());
  if (options === undefined) return () => {};
  written.add(options);
  return setVariable(INHERITED_VARIABLE, options);
}

/** Runs a step that loads more of the package, whose files the program may have hidden or removed by now. */
function orWarn<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch (error) {
    warnOnce(`A child may not use the proxy, since proxywide could not prepare it: ${messageOf(error)}`);
    return undefined;
  }
}

function hookSpawn(current: () => Parent | undefined, fresh: boolean): Undo {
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

function hookWorkers(current: () => Parent | undefined, fresh: boolean): Undo {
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
  if (!fresh) loadModule().syncBuiltinESMExports();
  return () => {
    undo();
    loadModule().syncBuiltinESMExports();
  };
}
