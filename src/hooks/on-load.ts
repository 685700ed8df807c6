import { type Undo, undoAll } from '../common/patch';
import { whenLoaded } from '../internals/builtin-load';
import { isOrdinaryNode } from '../internals/release';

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
