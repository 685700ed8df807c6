// The private places at which a program's request or child first shows. They stand apart from the rest of Node's and
// undici's parts, since the preload's first stage needs them and nothing else.
import type { Agent, RequestOptions } from 'node:http';

/**
 * The method by which a request enters an agent (`lib/_http_agent.js`), and a word that only Node's own has in its text.
 * Without it, a dial is routed by the agent's `createConnection()`, and pools are checked in its `getName()`.
 */
export const ADD_REQUEST = { name: 'addRequest', nativeText: 'kRequestAsyncResource' } as const;

/**
 * The field that a request's constructor assigns after it has chosen the agent, and before it dials. Without it,
 * a request is seen when the constructor reads its Host header.
 */
export const ASSIGNED_BEFORE_DIAL = 'protocol';

/** The method by which a request gets its socket. Without it, an agent that dials unseen is not found out. */
export const ON_SOCKET = 'onSocket';

/** The first of undici's channels to tell of a request. */
export const UNDICI_REQUEST_CHANNEL = 'undici:request:create';

type AgentOptions = Pick<RequestOptions, 'host' | 'port' | 'socketPath' | 'timeout'> & { proxyEnv?: unknown };

/** The options that the agent was made with. */
export function optionsOf(agent: unknown): AgentOptions | undefined {
  return (agent as (Agent & { options?: AgentOptions }) | undefined)?.options;
}

/** The owner of `ChildProcess#spawn` (`lib/internal/child_process.js`), which starts every asynchronous child. */
export function asyncSpawner(): object | undefined {
  const { ChildProcess } = require('node:child_process') as { ChildProcess?: { prototype: object } };
  return ifItSpawns(ChildProcess?.prototype);
}

/**
 * `process.binding('spawn_sync')` (`src/spawn_sync.cc`), whose `spawn` starts every synchronous child. Undefined where
 * that is barred, as under the permission model.
 */
export function syncSpawner(): object | undefined {
  const inside = process as NodeJS.Process & { binding(name: string): object };
  // Under --pending-deprecation, Node would warn the user of a call that is not theirs.
  const silenced = !process.noDeprecation && Reflect.set(process, 'noDeprecation', true);
  try {
    return ifItSpawns(inside.binding('spawn_sync'));
  } catch {
    return undefined;
  } finally {
    if (silenced) Reflect.deleteProperty(process, 'noDeprecation');
  }
}

function ifItSpawns(object: object | undefined): object | undefined {
  const found = object && Object.getOwnPropertyDescriptor(object, 'spawn');
  return found?.writable === true && typeof found.value === 'function' ? object : undefined;
}
