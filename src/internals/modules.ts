import { lazy } from '../common/lazy';
import { patch } from '../common/patch';
import { LOADS_MODULE, isLoaded, loading, moduleLoadList, watchBuiltIns } from './ways-in';

const loadModule = lazy(() => require('node:module') as typeof import('node:module'));

type Use = (isFresh: boolean) => unknown;

/** The callbacks that wait for each built-in module. */
const waiting = new Map<string, Use[]>();

/**
 * Calls `use` as Node first loads a built-in module, by `require` or `import`, or at once if it may have. So a program
 * never pays for a module that it does not use. `isFresh` says that nobody has had its exports yet.
 */
export function whenLoaded(name: string, use: Use): void {
  if (!moduleLoadList() || isLoaded(name)) return void use(loading.includes(name));
  if (waiting.size === 0) watchBuiltIns((loaded) => waiting.get(loaded)?.forEach((each) => each(true)));
  waiting.set(name, [...(waiting.get(name) ?? []), use]);
}

/**
 * Shows a change to a built-in module's exports to those that have imported them by name. That reads every lazy export
 * of Node's. One of them may be what is loading a module now, and V8 aborts if it is read from within its own getter.
 */
export function syncImports(): void {
  if (loading.length > 0) process.nextTick(syncImports);
  else loadModule().syncBuiltinESMExports();
}

type Load = (this: NodeJS.Module, filename: string, ...more: unknown[]) => unknown;

/** Calls `onLoad` for each CommonJS module whose path fits, if it has been loaded or once it is. */
export function afterLoading(path: RegExp, onLoad: (module: NodeJS.Module) => void): void {
  const { _cache = {}, prototype } = loadModule() as {
    _cache?: NodeJS.Dict<NodeJS.Module>;
    prototype: object;
  };
  for (const [filename, module] of Object.entries(_cache)) if (module && path.test(filename)) onLoad(module);
  const wrap = (load: Load): Load =>
    function (filename, ...more) {
      const result = load.call(this, filename, ...more);
      if (path.test(filename)) onLoad(this);
      return result;
    };
  patch(prototype, LOADS_MODULE, wrap);
}
