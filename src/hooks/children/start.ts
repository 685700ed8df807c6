// Gives a child or a worker the preload and the settings as it starts. It loads with the first of them.
import type { SpawnOptions } from 'node:child_process';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { isDeepStrictEqual, promisify } from 'node:util';
import type { WorkerOptions } from 'node:worker_threads';
import { attempt } from '../../common/attempt';
import { codeOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { type Undo, undoAll } from '../../common/patch';
import type { SpawnChanges, SpawnFilter, SpawnRequest } from '../../internals/child-process';
import { isInstalled, replacePreload, splitNodeOptions } from '../../settings/preload';
import {
  type Environment,
  canonicalName,
  readVariable,
  setVariable,
  withVariables,
} from '../../settings/variables';
import { wouldEndOverProxy } from '../compat/built-in-proxy';
import { isNode, withFullPath } from './command';
import { type Parent, prepareChild } from './prepare';

/** Splits `NAME=value`. On Windows a name may start with `=`. */
function splitPair(pair: string): [name: string, value: string] {
  const at = pair.indexOf('=', 1);
  return at === -1 ? [pair, ''] : [pair.slice(0, at), pair.slice(at + 1)];
}

function withChanges(pairs: readonly string[], changes: Environment): string[] {
  const changed = Object.keys(changes);
  const kept = pairs.filter((pair) => !changed.includes(canonicalName(splitPair(pair)[0])));
  const added = Object.entries(changes).filter(([, value]) => value !== undefined);
  return [...kept, ...added.map((pair) => pair.join('='))];
}

/** The arguments and environment with which a child is routed, if they are not those that it was given. */
export function prepareSpawn(parent: Parent, request: SpawnRequest | undefined): SpawnChanges | undefined {
  if (!parent.preload) return void (request && isNode(request.file) && warnOfBundle(parent));
  if (!request) return void (parent.handsOn && warnOfUnread(parent));
  const { file, cwd, variables, verbatim } = request;
  const given = request.args.slice(1).map(String);
  const env = Object.fromEntries(variables.map(splitPair));
  const { args, changes } = prepareChild(parent, { file, args: given, env, cwd, verbatim });
  if (Object.keys(changes).length === 0 && isDeepStrictEqual(args, given)) return undefined;
  return { args: [...request.args.slice(0, 1), ...args], variables: withChanges(variables, changes) };
}

function warnOfUnread({ settings }: Parent): void {
  if (settings.proxySources().length === 0) return;
  warnOnce(
    'WARN_PROXY_CHILD',
    'A child starts in a way that proxywide cannot read, so it uses the proxy only if it inherits the environment. ' +
      'Spread process.env into its env, and look for an update.',
  );
}

function warnOfBundle({ settings }: Parent): void {
  if (settings.proxySources().length === 0) return;
  warnOnce(
    'WARN_PROXY_CHILD',
    'A child or worker of a bundle uses the proxy only if it loads proxywide itself. Start the program with -r proxywide/register.',
  );
}

type Start = ((...args: unknown[]) => unknown) & { [promisify.custom]?: Start };

/** The functions that start a child. `exec` is not listed, since it calls the exported `execFile`. */
const NAMES = { async: ['spawn', 'execFile', 'fork'], sync: ['spawnSync', 'execFileSync', 'execSync'] };

/** Wraps the public functions of `child_process`, for a Node on which the private part below them is missing. */
export function filterPublicFunctions(kind: keyof typeof NAMES, filter: SpawnFilter): Undo {
  const exported = require('node:child_process') as Record<string, Start>;
  return undoAll(
    NAMES[kind].map((name) => {
      const original = exported[name] as Start;
      const wrapped = wrap(original, name, filter);
      exported[name] = wrapped;
      return () => {
        if (exported[name] === wrapped) exported[name] = original;
      };
    }),
  );
}

function wrap(start: Start, name: string, filter: SpawnFilter): Start {
  const wrapped: Start = (...args) => start(...filteredCall(name, args, filter));
  const promised = start[promisify.custom];
  if (promised && promised !== start) wrapped[promisify.custom] = wrap(promised, name, filter);
  return Object.defineProperty(wrapped, 'name', { value: name });
}

/** The arguments of a call `name(file[, args][, options][, callback])`, as the filter wants them. */
function filteredCall(name: string, call: unknown[], filter: SpawnFilter): unknown[] {
  const [target, ...rest] = call;
  const list = (rest.find(Array.isArray) ?? []) as string[];
  const given = rest.find((arg) => typeof arg === 'object' && arg !== null && !Array.isArray(arg));
  const isValid = rest.every((arg) => arg === undefined || ['object', 'function'].includes(typeof arg));
  if (!isValid || (typeof target !== 'string' && name !== 'fork')) return call;

  const options = Object.assign(Object.create(null), given) as Options;
  const isLine = name === 'execSync' || (name !== 'fork' && Boolean(options.shell));
  const args = argumentsOf(name, String(target), list, options, isLine);
  const env = options.env ?? process.env;
  const variables: string[] = [];
  // As in Node, inherited variables count.
  for (const key in env) if (env[key] !== undefined) variables.push(`${key}=${env[key]}`);
  const cwd = typeof options.cwd === 'string' ? options.cwd : undefined;
  const changes = filter({ file: args[0] as string, args, variables, cwd, verbatim: isLine });
  if (!changes) return call;

  const changedEnv = Object.fromEntries(changes.variables.map(splitPair));
  options.env = Object.setPrototypeOf(changedEnv, null) as typeof env;
  const callback = rest.filter((arg) => typeof arg === 'function');
  if (isLine) return [changes.args.at(-1), options, ...callback];
  if (name !== 'fork') return [target, changes.args.slice(1), options, ...callback];
  return [target, list, Object.assign(options, { execArgv: changes.args.slice(1, -2) })];
}

type Options = SpawnOptions & { execPath?: string; execArgv?: string[] };

/** The program that a call starts, and its arguments. */
function argumentsOf(
  name: string,
  target: string,
  list: string[],
  options: Options,
  isLine: boolean,
): string[] {
  if (name === 'fork')
    return [options.execPath ?? process.execPath, ...(options.execArgv ?? process.execArgv), '--', target];
  if (!isLine) return [target, ...list];
  const standard = process.platform === 'win32' ? 'cmd.exe' : '/bin/sh';
  return [typeof options.shell === 'string' ? options.shell : standard, '-c', [target, ...list].join(' ')];
}

let isStarting = false;

/** Starts a worker with the first set of options that Node accepts. The last is the caller's own. */
export function startWorker(
  parent: Parent,
  options: WorkerOptions | undefined,
  create: (options?: WorkerOptions) => object,
): object {
  // Our own threads, such as the one for PAC scripts, make no requests.
  const isProgramsOwn =
    options === undefined || (Object(options) === options && !String(options.name).startsWith('proxywide '));
  if (isProgramsOwn && !parent.preload) warnOfBundle(parent);
  const isRouted = isProgramsOwn && parent.preload !== '';
  const attempts = isRouted ? withoutBuiltInProxy(changesToTry(parent, options), options) : [];
  const restore = isRouted && typeof options?.env === 'symbol' ? lendNodeOptions(parent) : undefined;
  isStarting = true;
  try {
    for (const changes of attempts) {
      try {
        return create(changedOptions(options, changes));
      } catch (error) {
        if (codeOf(error) !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
      }
    }
    const worker = create();
    if (attempts.length > 0) warnOfWorker(parent, 'Node refused the preload among its options');
    return worker;
  } finally {
    isStarting = false;
    restore?.();
  }
}

/** Makes our own `NODE_OPTIONS` what a child's would be, since a `SHARE_ENV` worker reads it as it is made. */
function lendNodeOptions(parent: Parent): Undo | undefined {
  const command = { file: process.execPath, args: [], env: process.env, cwd: undefined, verbatim: false };
  const { changes } = prepareChild(parent, command);
  return Object.hasOwn(changes, 'NODE_OPTIONS')
    ? setVariable('NODE_OPTIONS', changes.NODE_OPTIONS)
    : undefined;
}

/** The options with our changes. The caller's become the prototype, since Node reads inherited options too. */
function changedOptions(options: WorkerOptions | undefined, changes: WorkerOptions): WorkerOptions {
  return Object.setPrototypeOf({ ...changes }, options ?? null) as WorkerOptions;
}

/** Ways to give a worker the preload, best first. It reads `NODE_OPTIONS` only with its own `env` or `execArgv`. */
function changesToTry(parent: Parent, options: WorkerOptions | undefined): WorkerOptions[] {
  const { env: given, execArgv } = options ?? (Object.create(null) as WorkerOptions);
  const findsPreload = parent.preloaded && !mendedExecArgv(parent, splitNodeOptions(parent.nodeOptions));
  const inheritsPreload = findsPreload || execArgv !== undefined;
  const mended = mendedExecArgv(parent, execArgv ?? process.execArgv);
  const ownExecArgv = [{ execArgv: mended ?? process.execArgv }, { execArgv: [] }];
  if (typeof given === 'symbol') return inheritsPreload && !mended ? [] : ownExecArgv;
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
  const routed = { env: withVariables(env, changes) };
  if (mended) return ownExecArgv.map((flags) => ({ ...routed, ...flags }));
  if (Object.keys(changes).length === 0 && (isOwn || inheritsPreload)) return [];
  return isOwn || inheritsPreload ? [routed] : [routed, ...ownExecArgv];
}

/** A worker's flags, if it could not load the preload as they are. It looks for it from the present folder. */
function mendedExecArgv({ preload }: Parent, flags: string[]): string[] | undefined {
  if (!Array.isArray(flags)) return undefined;
  if (!isInstalled(preload)) return withFullPath(flags, preload, false);
  const { resolve } = createRequire(join(attempt(process.cwd) ?? preload, 'worker'));
  const mended = replacePreload(flags, preload, (operand) => {
    const isFound = operand.startsWith('file:') || (!process.versions.pnp && attempt(() => resolve(operand)));
    return isFound ? undefined : ['--require', preload];
  });
  return isDeepStrictEqual(mended, flags) ? undefined : mended;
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
  warnOnce(
    'WARN_PROXY_CHILD',
    `A worker may not use the proxy, since ${cause}. Start the program with -r proxywide/register.`,
  );
}
