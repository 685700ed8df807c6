import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { WorkerOptions } from 'node:worker_threads';
import { messageOf } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { preloadPath, withPreload } from '../settings/preload';
import { INHERITED_VARIABLE, serializeOptions } from '../settings/inherited';
import type { Context } from './context';
import { binding } from '../internals/lookup';
import { type Undo, patch, undoAll } from '../common/patch';

const loadModule = lazy(() => require('node:module') as typeof import('node:module'));

type Environment = Record<string, string | undefined>;

interface SpawnOptions {
  envPairs?: string[];
}

interface Child {
  spawn(options: SpawnOptions): unknown;
}

export interface Launch {
  /** What holds when the `children` setting says nothing. */
  readonly children: boolean;
  /** Node loaded us by `--require`, which it repeats in workers by itself. */
  readonly preloaded: boolean;
}

/** Hands the preload, and the options that can be written down, to Node children and workers. */
export function hookChildren({ router: { settings }, afterConfigure }: Context, launch: () => Launch): Undo {
  let undo: Undo | undefined;
  const update = (): void => {
    undo?.();
    undo = undefined;
    let wanted: boolean | undefined;
    try {
      wanted = settings.children();
    } catch (error) {
      warnOnce(messageOf(error));
    }
    if (!(wanted ?? launch().children)) return;
    const path = preloadPath();
    if (path) undo = handOn(path, serializeOptions(settings.options()), launch().preloaded);
    else if (wanted)
      warnOnce('Children are not routed from a bundle. Start them with -r proxywide/register.');
  };
  update();
  afterConfigure.push(update);
  return () => undo?.();
}

function handOn(path: string, options: string | undefined, preloaded: boolean): Undo {
  const additions = (env: Environment): Environment => ({
    NODE_OPTIONS: withPreload(env.NODE_OPTIONS, path),
    ...(options === undefined ? {} : { [INHERITED_VARIABLE]: options }),
  });
  const variables = Object.entries(additions(process.env)).map(([name, value]) => setVariable(name, value));
  return undoAll([...variables, hookSpawn(additions), ...(preloaded ? [] : [hookWorkers(additions)])]);
}

function setVariable(name: string, value: string | undefined): Undo {
  const before = process.env[name];
  process.env[name] = value;
  return () => {
    if (process.env[name] !== value) return;
    if (before === undefined) delete process.env[name];
    else process.env[name] = before;
  };
}

/** For a child that is given an environment of its own. */
function hookSpawn(additions: (env: Environment) => Environment): Undo {
  const routed = (options: SpawnOptions): SpawnOptions => {
    const pairs = options.envPairs ?? [];
    const NODE_OPTIONS = pairs
      .find((pair) => pair.startsWith('NODE_OPTIONS='))
      ?.slice('NODE_OPTIONS='.length);
    const added = additions({ NODE_OPTIONS });
    const kept = pairs.filter((pair) => !Object.hasOwn(added, pair.slice(0, pair.indexOf('='))));
    return { ...options, envPairs: [...kept, ...Object.entries(added).map((pair) => pair.join('='))] };
  };
  // The channel tells of a child just before it is spawned, but not of a synchronous one.
  const onChild = (message: unknown): void => {
    const child = (message as { process: Child }).process;
    child.spawn = (options): unknown => {
      Reflect.deleteProperty(child, 'spawn');
      return child.spawn(routed(options));
    };
  };
  subscribe('child_process', onChild);
  const sync = binding('spawn_sync');
  const patched =
    sync && patch<Child['spawn']>(sync, 'spawn', (spawn) => (options) => spawn(routed(options)));
  return () => {
    patched?.undo();
    unsubscribe('child_process', onChild);
  };
}

/** A worker reads `NODE_OPTIONS` anew only if it is given an environment. */
function hookWorkers(additions: (env: Environment) => Environment): Undo {
  const threads = require('node:worker_threads') as {
    -readonly [Key in 'Worker' | 'SHARE_ENV']: (typeof import('node:worker_threads'))[Key];
  };
  const { syncBuiltinESMExports } = loadModule();
  const Original = threads.Worker;
  let active = true;
  const routed = (options: WorkerOptions = {}): WorkerOptions => {
    if (options.env === threads.SHARE_ENV) return { execArgv: [], ...options };
    const env = options.env ?? process.env;
    return { ...options, env: { ...(env as Environment), ...additions(env as Environment) } };
  };
  const Wrapped = (threads.Worker = new Proxy(Original, {
    construct: (target, [file, options], newTarget): object =>
      Reflect.construct(
        target,
        [file, active ? routed(options as WorkerOptions) : options],
        newTarget,
      ) as object,
  }));
  syncBuiltinESMExports();
  return () => {
    active = false;
    if (threads.Worker === Wrapped) threads.Worker = Original;
    syncBuiltinESMExports();
  };
}
