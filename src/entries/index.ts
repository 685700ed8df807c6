import { realpathSync } from 'node:fs';
import type { Agent } from 'node:https';
import { type Handle, bootstrap as start } from '../bootstrap';
import { attempt } from '../common/errors';
import { lazy, lazyWithPackage, nodesGlobal } from '../common/lazy';
import { RUNNING } from '../common/patch';
import type { RelayOptions } from '../proxy/relay/options';
import type { Relay } from '../proxy/relay/relay';
import { loadValidate } from '../settings/config';
import type { Options } from '../settings/options';
import { preloadPath, preloadsMainEntry } from '../settings/preload';
import type { AgentOptions } from '../sockets/agents/agent';
import type { Dispatcher, DispatcherOptions } from '../sockets/agents/dispatcher';
import type { GlobalAgentController, GlobalAgentOptions } from './global-agent';
import { register } from './register';

const loadRelay = lazy(() => require('../proxy/relay/relay') as typeof import('../proxy/relay/relay'));
const loadAgent = lazy(() => require('../sockets/agents/agent') as typeof import('../sockets/agents/agent'));
const loadDispatcher = lazyWithPackage(
  'undici',
  () => require('../sockets/agents/dispatcher') as typeof import('../sockets/agents/dispatcher'),
);
const loadDropIn = lazy(() => require('./global-agent') as typeof import('./global-agent'));

// `node -r proxywide` is the preload. Another preload that only imports this file starts nothing.
const ownPreload = !(RUNNING in nodesGlobal) && preloadsMainEntry() && preloadPath();
if (ownPreload) register(module.isPreloading, ownPreload);

export { connect, explain } from '../bootstrap';
export { ProxyError } from '../common/errors';

export type { AgentOptions, Dispatcher, DispatcherOptions, Relay };
export type { GlobalAgentController, GlobalAgentOptions };
export type * from './types';
export type { ConnectOptions } from '../sockets/connect';
export type * from '../proxy/relay/options';

/** An agent for both `http` and `https` that routes as `bootstrap()` would, and patches nothing. */
export function createAgent(options?: AgentOptions): Agent {
  return loadAgent().createAgent(options);
}

/** A dispatcher for `fetch` and undici that routes as `bootstrap()` would, and patches nothing. */
export function createDispatcher(options?: DispatcherOptions): Dispatcher {
  return loadDispatcher().createDispatcher(options);
}

/** A local proxy server, for programs that are not Node. Call `listen()` on it. */
export function createRelay(options?: RelayOptions): Relay {
  return new (loadRelay().Relay)(options);
}

// Under "overrides": { "global-agent": "npm:proxywide" }, this entry also stands in for global-agent.

/** The options of global-agent that are not ours too. */
const ITS_OPTIONS = ['environmentVariableNamespace', 'forceGlobalAgent', 'socketConnectionTimeout', 'logger'];

/**
 * Routes every request of the process by the proxy settings. A second call, also from another copy of
 * the package, applies its options and returns the running handle.
 *
 * Given one of global-agent's options, or installed under that name, it also does what global-agent's does.
 *
 * @throws {ProxyError} `ERR_PROXY_CONFIG` if an option cannot be used.
 */
export function bootstrap(options?: Options & GlobalAgentOptions): Handle {
  const hasItsOptions = ITS_OPTIONS.some((name) => Object.hasOwn(options ?? {}, name));
  if (!hasItsOptions && !isInstalledAsGlobalAgent()) return start(options);
  const { splitOptions, checkedOptions } = loadValidate();
  const [ours] = splitOptions(options ?? {});
  checkedOptions(ours);
  loadDropIn().bootstrap(options);
  return start(ours);
}

/** global-agent's function of this name: starts routing, and returns the controller without making it global. */
export function createGlobalProxyAgent(options?: GlobalAgentOptions): GlobalAgentController {
  return loadDropIn().createGlobalProxyAgent(options);
}

/** npm and Yarn give the folder the alias for its name. pnpm keeps ours, and adds a link by the alias. */
function isInstalledAsGlobalAgent(): boolean {
  const root = typeof __dirname === 'string' ? /^(.*)[\\/]dist$/.exec(__dirname)?.[1] : undefined;
  if (root === undefined) return false;
  if (/[\\/]global-agent$/.test(root)) return true;
  const store = /^.*[\\/]\.pnpm(?=[\\/])/.exec(root)?.[0];
  return store !== undefined && attempt(() => realpathSync(`${store}/node_modules/global-agent`)) === root;
}
