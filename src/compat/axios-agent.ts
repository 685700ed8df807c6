import type { Agent } from 'node:http';
import { type Undo, define } from '../common/patch';
import { optionsOf } from '../internals/http';
import type { Router } from '../routing/router';
import { STANDARD_VARIABLES, firstVariable } from '../settings/variables';

const READ_BY_AXIOS = [...new Set([...STANDARD_VARIABLES.http, ...STANDARD_VARIABLES.https])];

/**
 * Has axios leave the variables to us. On a Node with proxy support of its own, it does so for an agent that has
 * `options.proxyEnv`. An empty one, set after the agent was made, means nothing to Node.
 */
export function markAsProxying(agent: Agent, { settings }: Router): Undo {
  const options = optionsOf(agent);
  if (!options) return () => {};
  const enumerable = Object.hasOwn(options, 'proxyEnv');
  if (settings.proxyFor('http') ?? settings.proxyFor('https'))
    return define(options, 'proxyEnv', { value: {}, writable: true, enumerable });

  // dotenv may yet set one.
  const get = (): object | undefined => firstVariable(READ_BY_AXIOS) && {};
  function set(this: object, value: unknown): void {
    Object.defineProperty(this, 'proxyEnv', { value, writable: true, enumerable: true, configurable: true });
  }
  return define(options, 'proxyEnv', { get, set, enumerable });
}
