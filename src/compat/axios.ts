import { type Undo, undoAll } from '../common/patch';
import { isCalledFrom } from '../internals/callers';
import { afterLoading } from '../internals/module-loader';
import { defaultVariable } from './default-variable';

/**
 * Has axios leave the variables to us on a Node without proxy support of its own. As CommonJS it gets `proxy: false`
 * for a default, and as an ES module it reads `no_proxy=*`.
 */
export function hideVariablesFromAxios(): Undo {
  if (process.allowedNodeEnvironmentFlags.has('--use-env-proxy')) return () => {};
  const changed: { proxy?: unknown }[] = [];
  const onLoad = ({ exports }: NodeJS.Module): void => {
    const { defaults } = exports as { defaults?: { proxy?: unknown } };
    if (defaults && defaults.proxy === undefined) changed.push(Object.assign(defaults, { proxy: false }));
  };
  return undoAll([
    afterLoading(/[\\/]axios[\\/](dist[\\/]node[\\/]axios\.cjs|index\.js)$/, onLoad),
    defaultVariable('no_proxy', () => (isCalledFrom('axios', 2) ? '*' : undefined)),
    (): void => changed.forEach((defaults) => defaults.proxy === false && delete defaults.proxy),
  ]);
}
