import { type Undo, patch, undoAll } from '../common/patch';
import { afterLoading } from '../internals/module-loader';

type Init = (this: object, options?: object) => unknown;

/** Has the `request` package leave the standard variables to us: it reads them only for a request without `proxy`. */
export function hideVariablesFromRequest(): Undo {
  const wrap = (init: Init): Init =>
    function (options) {
      if (!Object.hasOwn(this, 'proxy')) Object.assign(this, { proxy: null });
      return init.call(this, options);
    };
  const undos: Undo[] = [];
  const onLoad = ({ exports }: NodeJS.Module): void => {
    const { prototype } = exports as { prototype?: object };
    if (prototype) undos.push(patch(prototype, 'init', wrap).undo);
  };
  return undoAll([afterLoading(/[\\/](postman-)?request[\\/]request\.js$/, onLoad), undoAll(undos)]);
}
