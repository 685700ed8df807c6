import { type Found, variable } from './variables';

export type GlobalAgentKey = 'HTTP_PROXY' | 'HTTPS_PROXY' | 'NO_PROXY';

/** Reads one of global-agent's three settings, from wherever the program keeps them. */
export interface GlobalAgentSource {
  (key: GlobalAgentKey): Found | undefined;
  /** `forceGlobalAgent: false`: a request with an agent of its own is left alone. */
  readonly sparesOwnAgents?: boolean;
  /** What `addCACertificates()` has been given. */
  readonly certificates?: () => Found<unknown> | undefined;
}

/** The key under which the `proxywide/global-agent` entry hands its source to `bootstrap()`. */
export const GLOBAL_AGENT_SOURCE: unique symbol = Symbol.for('proxywide.globalAgentSource');

export function globalAgentVariables(namespace = 'GLOBAL_AGENT_'): GlobalAgentSource {
  const names = {
    HTTP_PROXY: `${namespace}HTTP_PROXY`,
    HTTPS_PROXY: `${namespace}HTTPS_PROXY`,
    NO_PROXY: `${namespace}NO_PROXY`,
  };
  return (key) => variable(names[key]);
}
