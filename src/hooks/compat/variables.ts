// Help for the clients that read the proxy variables by themselves.
import type { Agent } from 'node:http';
import { define, plainSetter } from '../../common/patch';
import { optionsOf } from '../../internals/ways-in';
import type { Router } from '../../routing/router';
import { targetOfUrl } from '../../routing/target';
import { type Address, authority } from '../../settings/host';
import { isPlainProxyUrl } from '../../settings/plain-values';
import { PROXY_VARIABLES, STANDARD_VARIABLES, firstVariable } from '../../settings/variables';
import { state } from '../state';

/**
 * Gives a variable a default, on the prototype of `process.env`. It is in no listing and no child's environment,
 * and a real variable hides it.
 */
export function defaultVariable(name: string, get: () => string | undefined): void {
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
  const { globalAgent } = router.settings.proxyFor('https') ?? {};
  const loopback = router.bypass({ host: '127.0.0.1', port: 0 }, globalAgent) ? ['127.0.0.1/32'] : [];
  return ['.invalid', ...domains.map((domain) => `.${domain}`), ...loopback].join(',');
}
