import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { WorkerOptions } from 'node:worker_threads';
import { codeOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import type { Undo } from '../../common/patch';
import { type Environment, readVariable, withVariables } from '../../settings/variables';
import { wouldEndOverProxy } from '../compat/built-in-proxy';
import { type Parent, prepareChild } from './prepare';

let isStarting = false;

/** Starts a worker with the first set of options that Node accepts. The last is the caller's own. */
export function startWorker(
  parent: Parent,
  options: WorkerOptions | undefined,
  create: (options?: WorkerOptions) => object,
): object {
  // Our own threads, such as the one for PAC scripts, make no requests.
  const isRouted =
    options === undefined || (Object(options) === options && !String(options.name).startsWith('proxywide '));
  const attempts = isRouted ? withoutBuiltInProxy(changesToTry(parent, options), options) : [];
  isStarting = true;
  try {
    for (const changes of attempts) {
      try {
        return create(withChanges(options, changes));
      } catch (error) {
        if (codeOf(error) !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
      }
    }
    const worker = create();
    if (attempts.length > 0) warnOfWorker(parent, 'Node refused the preload among its options');
    return worker;
  } finally {
    isStarting = false;
  }
}

/** The options with our changes. The caller's become the prototype, since Node reads inherited options too. */
function withChanges(options: WorkerOptions | undefined, changes: WorkerOptions): WorkerOptions {
  return Object.setPrototypeOf({ ...changes }, options ?? null) as WorkerOptions;
}

/** Ways to give a worker the preload, best first. It reads `NODE_OPTIONS` only with its own `env` or `execArgv`. */
function changesToTry(parent: Parent, options: WorkerOptions | undefined): WorkerOptions[] {
  const { env: given, execArgv } = options ?? (Object.create(null) as WorkerOptions);
  const inheritsPreload = parent.preloaded || execArgv !== undefined;
  const ownExecArgv = [{ execArgv: process.execArgv }, { execArgv: [] }];
  if (typeof given === 'symbol') return inheritsPreload ? [] : ownExecArgv;
  if (given != null && typeof given !== 'object') return [];

  const source: Environment = given ?? process.env;
  const env = Object.fromEntries(Object.entries(source).map(([name, value]) => [name, `${value}`]));
  const args = Array.isArray(execArgv) ? execArgv.map(String) : [];
  const command = { file: process.execPath, args, env, cwd: undefined, verbatim: false };
  const { changes } = prepareChild(parent, command);
  // On Windows too, a worker finds its options under this spelling alone.
  const respelt = Object.hasOwn(env, 'NODE_OPTIONS') ? undefined : readVariable(env, 'NODE_OPTIONS');
  if (respelt !== undefined && !Object.hasOwn(changes, 'NODE_OPTIONS')) changes.NODE_OPTIONS = respelt;
  const isOwn = source !== process.env;
  if (Object.keys(changes).length === 0 && (isOwn || inheritsPreload)) return [];
  const routed = { env: withVariables(env, changes) };
  return isOwn || inheritsPreload ? [routed] : [routed, ...ownExecArgv];
}

/**
 * Turns Node's own proxy support off in a worker whose variables it cannot read, such as a SOCKS URL. There it starts
 * before any preload, and would end the worker.
 */
function withoutBuiltInProxy(attempts: WorkerOptions[], options: WorkerOptions | undefined): WorkerOptions[] {
  const { env: given, execArgv = process.execArgv } = options ?? (Object.create(null) as WorkerOptions);
  const env = typeof given === 'object' && given !== null ? given : process.env;
  if (!Array.isArray(execArgv) || !wouldEndOverProxy(env, execArgv)) return attempts;
  const off = '--no-use-env-proxy';
  return (attempts.length > 0 ? attempts : [{}]).flatMap((changes) => [
    { ...changes, execArgv: [...(changes.execArgv ?? execArgv), off] },
    { ...changes, execArgv: [off] },
  ]);
}

/** Warns of workers that are made with a `Worker` class that was taken before we wrapped it. */
export function watchWorkers(current: () => Parent | undefined): Undo {
  const onWorker = (message: unknown): void => {
    const parent = current();
    const { name } = (message as { worker: object }).worker.constructor;
    if (isStarting || !parent || parent.preloaded || name === 'InternalWorker') return;
    warnOfWorker(parent, 'its class was required before bootstrap()');
  };
  subscribe('worker_threads', onWorker);
  return () => void unsubscribe('worker_threads', onWorker);
}

function warnOfWorker({ settings }: Parent, cause: string): void {
  if (settings.proxySources().length === 0) return;
  warnOnce(`A worker may not use the proxy, since ${cause}. Start the program with -r proxywide/register.`);
}
