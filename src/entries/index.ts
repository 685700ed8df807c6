import type { Agent } from 'node:https';
import type { AgentOptions } from '../agents/agent';
import type { Dispatcher, DispatcherOptions } from '../agents/dispatcher';
import { lazy } from '../common/lazy';
import type { RelayOptions } from '../relay/options';
import type { Relay } from '../relay/relay';

const loadRelay = lazy(() => require('../relay/relay') as typeof import('../relay/relay'));
const loadAgent = lazy(() => require('../agents/agent') as typeof import('../agents/agent'));
const loadDispatcher = lazy(() => require('../agents/dispatcher') as typeof import('../agents/dispatcher'));

export { connect, explain } from '../bootstrap';
export { bootstrap, createGlobalProxyAgent } from './global-agent-root';
export { ProxyError } from '../common/errors';

export type { AgentOptions, Dispatcher, DispatcherOptions, Relay, RelayOptions };
export type { GlobalAgentController, GlobalAgentOptions } from './global-agent';
export type { Handle } from '../bootstrap';
export type { ConnectOptions } from '../sockets/connect';
export type { ProxyErrorCode } from '../common/errors';
export type { RelayAddress, RelayClient, RelayEvents, RelayLogin, RelayRequest } from '../relay/options';
export type { Explanation } from '../routing/decision';
export type {
  AuthFunction,
  AuthRequest,
  Credentials,
  Options,
  ProxyChoice,
  ProxyFunction,
  SocketPolicy,
  SocksCustomAuth,
} from '../settings/options';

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
