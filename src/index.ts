import type { Agent } from 'node:https';
import type { AgentOptions } from './agents/agent';
import type { Dispatcher, DispatcherOptions } from './agents/dispatcher';
import type { RelayOptions } from './relay/options';
import type { Relay } from './relay/relay';

export { bootstrap, connect, explain } from './bootstrap';
export { ProxyError } from './errors';

export type { AgentOptions, Dispatcher, DispatcherOptions, Relay, RelayOptions };
export type { Handle } from './bootstrap';
export type { ConnectOptions } from './connect';
export type { ProxyErrorCode } from './errors';
export type { RelayAddress, RelayClient, RelayEvents, RelayLogin, RelayRequest } from './relay/options';
export type { Explanation } from './routing/decision';
export type {
  AuthFunction,
  AuthRequest,
  Credentials,
  Options,
  ProxyChoice,
  ProxyFunction,
  SocketPolicy,
  SocksCustomAuth,
} from './settings/options';

/** An agent for both `http` and `https` that routes as `bootstrap()` would, and patches nothing. */
export function createAgent(options?: AgentOptions): Agent {
  return (require('./agents/agent') as typeof import('./agents/agent')).createAgent(options);
}

/** A dispatcher for `fetch` and undici that routes as `bootstrap()` would, and patches nothing. */
export function createDispatcher(options?: DispatcherOptions): Dispatcher {
  return (require('./agents/dispatcher') as typeof import('./agents/dispatcher')).createDispatcher(options);
}

/** A local proxy server, for programs that are not Node. Call `listen()` on it. */
export function createRelay(options?: RelayOptions): Relay {
  return new (require('./relay/relay') as typeof import('./relay/relay')).Relay(options);
}
