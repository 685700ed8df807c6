import Module from 'node:module';
import { patch } from '../common/patch';
import { LOADS_MODULE } from './ways-in';

type Load = (this: NodeJS.Module, filename: string, ...more: unknown[]) => unknown;

/** Calls `onLoad` for each CommonJS module whose path fits, if it has been loaded or once it is. */
export function afterLoading(path: RegExp, onLoad: (module: NodeJS.Module) => void): void {
  const { _cache = {} } = Module as { _cache?: Record<string, NodeJS.Module | undefined> };
  for (const [filename, module] of Object.entries(_cache)) if (module && path.test(filename)) onLoad(module);
  const wrap = (load: Load): Load =>
    function (filename, ...more) {
      const result = load.call(this, filename, ...more);
      if (path.test(filename)) onLoad(this);
      return result;
    };
  patch(Module.prototype, LOADS_MODULE, wrap);
}
