import type { Agent } from 'node:http';
import type { Undo } from '../common/patch';
import { optionsOf, removeBuiltInProxy } from '../internals/http';
import { READ_BY_NODE } from './built-in-proxy';

/**
 * Has an agent that follows the variables by Node's rules follow ours, and returns the way back. One that was given
 * other values has a proxy of its own, and keeps it.
 */
export function replaceBuiltInProxy(agent: Agent): Undo | undefined {
  const theirs = optionsOf(agent)?.proxyEnv as NodeJS.ProcessEnv;
  return READ_BY_NODE.every((name) => theirs[name] === process.env[name])
    ? removeBuiltInProxy(agent)
    : undefined;
}
