import type { Agent } from 'node:http';
import { type Undo, define } from '../common/patch';
import { optionsOf } from '../internals/http';
import type { Router } from '../routing/router';

/**
 * Has axios leave the variables to us. On a Node with proxy support of its own, it does so for an agent that has
 * `options.proxyEnv`. An empty one, set after the agent was made, means nothing to Node.
 */
export function markAsProxying(agent: Agent, router: Router): Undo {
  const options = optionsOf(agent);
  const get = (): object | undefined =>
    (router.settings.proxyFor('http') ?? router.settings.proxyFor('https')) && {};
  function set(this: object, value: unknown): void {
    Object.defineProperty(this, 'proxyEnv', { value, writable: true, enumerable: true, configurable: true });
  }
  return options ? define(options, 'proxyEnv', { get, set }) : (): void => {};
}
