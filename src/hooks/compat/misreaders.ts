import https from 'node:https';
import { type Undo, patch, undoAll } from '../../common/patch';
import { isCalledFrom } from '../../internals/callers';
import { afterLoading } from '../../internals/module-loader';
import type { Router } from '../../routing/router';
import { runContext } from '../../settings/run-context';
import { ignoreDefaultOf } from '../../settings/variables';
import { defaultVariable, markAsProxying } from './variables';

/** Hides the standard variables from the clients that would misread them. That is slow to set up, so it is not the rule. */
export function hideVariables(router: Router): Undo {
  return undoAll([
    markAsProxying(https.globalAgent, router),
    hideVariablesFromAxios(),
    hideVariablesFromRequest(),
  ]);
}

/**
 * Has axios leave the variables to us: with a proxy in them, it drops the client's own agent and `lookup`. It reads
 * `no_proxy=*`. Where a real `no_proxy` hides that, axios as CommonJS gets `proxy: false` for a default.
 */
function hideVariablesFromAxios(): Undo {
  const { env } = process;
  // Under `run`, `no_proxy` is our own copy of `NO_PROXY`. It can still be read, and children get it back.
  const copy =
    runContext().proxies && process.platform !== 'win32' && env.no_proxy === env.NO_PROXY
      ? env.no_proxy
      : undefined;
  if (copy !== undefined) delete env.no_proxy;
  // Its getter takes a stack trace, which each request would pay for.
  ignoreDefaultOf('no_proxy');
  const changed: { proxy?: unknown }[] = [];
  const onLoad = ({ exports }: NodeJS.Module): void => {
    const { defaults } = exports as { defaults?: { proxy?: unknown } };
    const needsDefault =
      Object.hasOwn(env, 'no_proxy') || !process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
    if (needsDefault && defaults && defaults.proxy === undefined)
      changed.push(Object.assign(defaults, { proxy: false }));
  };
  return undoAll([
    afterLoading(/[\\/]axios[\\/](dist[\\/]node[\\/]axios\.cjs|index\.js)$/, onLoad),
    defaultVariable('no_proxy', () => (isCalledFrom('axios', 2) ? '*' : copy)),
    (): void => {
      if (copy !== undefined && !Object.hasOwn(env, 'no_proxy')) env.no_proxy = copy;
      for (const defaults of changed) if (defaults.proxy === false) delete defaults.proxy;
    },
  ]);
}

type Init = (this: object, options?: object) => unknown;

/** Has the `request` package leave the standard variables to us: it reads them only for a request without `proxy`. */
function hideVariablesFromRequest(): Undo {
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
