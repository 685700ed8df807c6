// Hides variables from the clients that would misread them. That is slow to set up, so it is not the rule.
import https from 'node:https';
import { type Method, define, once, patch, plainSetter } from '../../common/patch';
import { isCalledFrom } from '../../internals/callers';
import { afterLoading } from '../../internals/modules';
import { runContext } from '../../settings/run-context';
import { ignoreNoProxyDefault } from '../../settings/variables';
import { state } from '../state';
import { defaultVariable, hasUselessGrpcProxy, markAsProxying } from './variables';

/** Hides the standard variables from axios and `request`. */
export const hideVariables = once(() => {
  markAsProxying(https.globalAgent);
  hideVariablesFromAxios();
  hideVariablesFromRequest();
});

/**
 * Has axios leave the variables to us: with a proxy in them, it drops the client's own agent and `lookup`. It reads
 * `no_proxy=*`. Where a real `no_proxy` hides that, axios as CommonJS gets `proxy: false` for a default.
 */
function hideVariablesFromAxios(): void {
  const { env } = process;
  // Under `run`, `no_proxy` is our own copy of `NO_PROXY`. It can still be read, and children get it back.
  const isCopy = runContext().proxies && process.platform !== 'win32' && env.no_proxy === env.NO_PROXY;
  const copy = isCopy ? env.no_proxy : undefined;
  if (copy !== undefined) delete env.no_proxy;
  // Its getter takes a stack trace, which each request would pay for.
  ignoreNoProxyDefault();
  defaultVariable('no_proxy', () => (state.isRunning && isCalledFrom('axios', 2) ? '*' : copy));
  afterLoading(/[\\/]axios[\\/](dist[\\/]node[\\/]axios\.cjs|index\.js)$/, ({ exports }) => {
    const { defaults } = exports as { defaults?: { proxy?: unknown } };
    const needsDefault =
      Object.hasOwn(env, 'no_proxy') || !process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
    if (!needsDefault || !defaults || defaults.proxy !== undefined) return;
    const get = (): false | undefined => (state.isRunning ? false : undefined);
    define(defaults, 'proxy', { get, set: plainSetter('proxy'), enumerable: true });
  });
}

/** Has the `request` package leave the standard variables to us: it reads them only for a request without `proxy`. */
function hideVariablesFromRequest(): void {
  const wrap = (init: Method): Method =>
    function (this: object, ...args) {
      if (state.isRunning && !Object.hasOwn(this, 'proxy')) Object.assign(this, { proxy: null });
      return init.apply(this, args);
    };
  afterLoading(/[\\/](postman-)?request[\\/]request\.js$/, ({ exports }) => {
    patch(Object((exports as { prototype?: object }).prototype) as object, 'init', wrap);
  });
}

/** Takes a `grpc_proxy` that grpc-js cannot use out of its sight, while it chooses its proxy. */
export const hideGrpcProxy = once(() => {
  const wrap =
    (mapProxyName: Method): Method =>
    (...args) => {
      if (!state.isRunning || !hasUselessGrpcProxy()) return mapProxyName(...args);
      const { env } = process;
      const value = env.grpc_proxy;
      delete env.grpc_proxy;
      try {
        return mapProxyName(...args);
      } finally {
        env.grpc_proxy = value;
      }
    };
  afterLoading(/[\\/]grpc-js[\\/]build[\\/]src[\\/]http_proxy\.js$/, ({ exports }) => {
    patch(exports as object, 'mapProxyName', wrap);
  });
});
