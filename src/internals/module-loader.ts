import Module from 'node:module';
import { type Undo, patch } from '../common/patch';

// The CommonJS loader, from `lib/internal/modules/cjs/loader.js`. Without it, a client that misreads a standard
// variable fails as it does without us.

interface Loader {
  _cache?: Record<string, NodeJS.Module | undefined>;
  prototype: object;
}

type Load = (this: NodeJS.Module, filename: string, ...more: unknown[]) => unknown;

/** Whether both parts that {@link afterLoading} uses are there. */
export function canWatchLoader(): boolean {
  const { _cache, prototype } = Module as Loader;
  return _cache !== undefined && typeof Reflect.get(prototype, 'load') === 'function';
}

/** Calls `onLoad` for each module whose path fits, if it has been loaded or once it is. */
export function afterLoading(path: RegExp, onLoad: (module: NodeJS.Module) => void): Undo {
  const { _cache = {}, prototype } = Module as Loader;
  for (const [filename, module] of Object.entries(_cache)) if (module && path.test(filename)) onLoad(module);
  const wrap = (load: Load): Load =>
    function (filename, ...more) {
      const result = load.call(this, filename, ...more);
      if (path.test(filename)) onLoad(this);
      return result;
    };
  return patch(prototype, 'load', wrap).undo;
}
