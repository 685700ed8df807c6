// Help for the clients that read the proxy variables by themselves.
import type { Agent } from 'node:http';
import { loadHttps } from '../../common/lazy';
import { type Method, define, once, patch, plainSetter } from '../../common/patch';
import { isCalledFrom } from '../../internals/callers';
import { afterLoading } from '../../internals/modules';
import { optionsOf } from '../../internals/ways-in';
import type { Router } from '../../routing/router';
import { targetOfUrl } from '../../routing/target';
import { type Address, authority } from '../../settings/host';
import { isPlainProxyUrl } from '../../settings/plain-values';
import { runContext } from '../../settings/run-context';
import {
  PROXY_VARIABLES,
  STANDARD_VARIABLES,
  firstVariable,
  ignoreNoProxyDefault,
} from '../../settings/variables';
import { state } from '../state';

/**
 * Gives a variable a default, on the prototype of `process.env`. It is in no listing and no child's environment,
 * and a real variable hides it.
 */
function defaultVariable(name: string, get: () => string | undefined): void {
  const chain: object[] = [];
  for (let link: object | null = process.env; link; link = Object.getPrototypeOf(link) as object | null)
    chain.push(link);
  // The program may have replaced `process.env`: with a plain object, or with one that inherits from Node's.
  const defaults = chain.length > 2 ? chain.at(-2) : undefined;
  // Where `process.env` is an ordinary object, as under Jest, an assignment reaches the setter.
  if (defaults) define(defaults, name, { get, set: plainSetter(name) });
}

/**
 * Whether a standard variable holds what a client that reads it by itself cannot use, such as SOCKS, a list or a
 * PAC URL. Such a client throws before it dials, so that there is nothing to take over.
 */
export function hasUnusualVariable(router: Router): boolean {
  return PROXY_VARIABLES.some((name) => {
    const text = firstVariable([name]) && process.env[name];
    if (!text || isPlainProxyUrl(text)) return false;
    return !(/^https?:/i.test(text) && URL.canParse(text) && router.proxyAt(targetOfUrl(new URL(text))));
  });
}

const READ_BY_AXIOS = [...new Set([...STANDARD_VARIABLES.http, ...STANDARD_VARIABLES.https])];

/**
 * Has axios leave the variables to us. On a Node with proxy support of its own, it does so for an agent that has
 * `options.proxyEnv`. An empty one, set after the agent was made, means nothing to Node.
 */
export function markAsProxying(agent: Agent): void {
  const options = optionsOf(agent);
  const before = options && Object.getOwnPropertyDescriptor(options, 'proxyEnv');
  if (!options || before?.value) return;
  // The agent reads it for each request, so the variables are read only until one names a proxy.
  let mark = state.router.settings.proxySources().length > 0 ? {} : undefined;
  const get = (): object | undefined =>
    state.isRunning ? (mark ??= firstVariable(READ_BY_AXIOS) && {}) : undefined;
  define(options, 'proxyEnv', { get, set: plainSetter('proxyEnv'), enumerable: before?.enumerable });
}

/** Hides the standard variables from axios and `request`. That is slow to set up, so it is not the rule. */
export const hideVariables = once(() => {
  markAsProxying(loadHttps().globalAgent);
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

// grpc-js looks its target up and dials the address by plain TCP, unless `grpc_proxy` names an HTTP proxy. So it is
// told of one, and sends a CONNECT that we take over.

/** That proxy. It is never dialled: our `connect()` answers for it. */
const PLACEHOLDER: Address = { host: '127.0.0.1', port: 1 };

/** Whether an address means the configured proxy: the placeholder, or `socks5h`, needle's host for `socks5h://proxy`. */
export function standsForProxy({ host, port }: Address): boolean {
  return (port === PLACEHOLDER.port && host === PLACEHOLDER.host) || /^socks(4a?|5h?)?$/.test(host);
}

export function helpGrpc(): void {
  defaultVariable('grpc_proxy', () => (grpcNeedsUs() ? `http://${authority(PLACEHOLDER)}` : undefined));
  defaultVariable('no_grpc_proxy', () => (grpcNeedsUs() ? grpcBypass(state.router) : undefined));
  if (hasUselessGrpcProxy()) hideGrpcProxy();
}

function grpcNeedsUs(): boolean {
  if (!state.isRunning || Object.hasOwn(process.env, 'grpc_proxy')) return false;
  const { settings } = state.router;
  return (settings.proxyFor('https') ?? settings.proxyFor('http')) !== undefined;
}

/** Whether the real `grpc_proxy` hides ours with a value for which grpc-js would go direct. */
export function hasUselessGrpcProxy(): boolean {
  const value = Object.hasOwn(process.env, 'grpc_proxy') ? process.env.grpc_proxy : undefined;
  return value !== undefined && !(/^http:\/\//i.test(value) && URL.canParse(value));
}

/** grpc-js compares by suffix, so it gets only the rules that are safe that way. We apply the rest. */
function grpcBypass(router: Router): string {
  const domains = router.bypassRules()?.list.domains() ?? [];
  const loopback = router.proxiesLoopback() ? [] : ['127.0.0.1/32'];
  return ['.invalid', ...domains.map((domain) => `.${domain}`), ...loopback].join(',');
}

/** Takes a `grpc_proxy` that grpc-js cannot use out of its sight, while it chooses its proxy. */
const hideGrpcProxy = once(() => {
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
