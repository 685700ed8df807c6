import type { Agent } from 'node:http';
import { loadHttp, loadHttps } from '../../common/lazy';
import { clearImmediate, setImmediate } from '../../common/timers';
import { isCalledFrom } from '../../internals/callers';
import { builtInProxyOf, hideBuiltInProxy } from '../../internals/http';
import { optionsOf } from '../../internals/ways-in';
import { state } from '../state';

const READ_BY_NODE = ['HTTP_PROXY', 'HTTPS_PROXY', 'http_proxy', 'https_proxy'];

export function isBuiltInProxyOn(env: NodeJS.ProcessEnv, execArgv: readonly string[]): boolean {
  const isAsked =
    env.NODE_USE_ENV_PROXY === '1' || `${env.NODE_OPTIONS} ${execArgv.join(' ')}`.includes('--use-env-proxy');
  return isAsked && process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
}

/**
 * Under `NODE_USE_ENV_PROXY=1` Node sets up its own support just after the preloads, and ends the process
 * over a value that it cannot read, such as a SOCKS or PAC URL. For that moment it is shown no variables.
 */
export function holdBackBuiltInProxy(): void {
  const { env } = process;
  if (!isBuiltInProxyOn(env, process.execArgv)) return;

  // The global agents keep the object that they are given when their modules load.
  const forAgents = { ...env };
  for (const name of READ_BY_NODE) forAgents[name] = '';
  process.env = forAgents;
  loadHttp();
  loadHttps();
  for (const name of Object.keys(forAgents)) delete forAgents[name];

  const restore = (value = env): void => {
    clearImmediate(timer);
    Object.defineProperty(process, 'env', { value, writable: true, enumerable: true, configurable: true });
  };
  const timer = setImmediate(restore);
  // Node asks for this name last.
  const nothing = Object.defineProperty({}, 'https_proxy', { get: () => restore() });
  Object.defineProperty(process, 'env', {
    get: () => (isCalledFrom('startUp', 2) ? nothing : env),
    set: restore,
  });
}

/** Whether Node's support gives the agent a proxy by other values than the variables'. That agent's choice wins. */
export function hasOwnProxyEnv(agent: Agent): boolean {
  if (!builtInProxyOf(agent)) return false;
  const theirs = (optionsOf(agent)?.proxyEnv ?? {}) as NodeJS.ProcessEnv;
  const differs = (name: string): boolean => theirs[name] !== process.env[name];
  return READ_BY_NODE.some(differs) || ['NO_PROXY', 'no_proxy'].some((name) => theirs[name] && differs(name));
}

/** Has an agent that follows the variables by Node's rules follow ours, for as long as we are running. */
export function replaceBuiltInProxy(agent: Agent): void {
  if (builtInProxyOf(agent) && !hasOwnProxyEnv(agent)) hideBuiltInProxy(agent, () => state.isRunning);
}
