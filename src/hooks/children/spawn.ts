import type { SpawnOptions } from 'node:child_process';
import { promisify } from 'node:util';
import { warnOnce } from '../../common/events';
import { type Undo, undoAll } from '../../common/patch';
import type { SpawnChanges, SpawnFilter, SpawnRequest } from '../../internals/child-process';
import { type Environment, canonicalName } from '../../settings/variables';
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
  if (!request) return void warnOfUnread(parent);
  const { file, cwd, variables, verbatim } = request;
  const given = request.args.slice(1).map(String);
  const env = Object.fromEntries(variables.map(splitPair));
  const { args, changes } = prepareChild(parent, { file, args: given, env, cwd, verbatim });
  if (Object.keys(changes).length === 0 && args.every((arg, at) => arg === given[at])) return undefined;
  return { args: [...request.args.slice(0, 1), ...args], variables: withChanges(variables, changes) };
}

function warnOfUnread({ settings }: Parent): void {
  if (settings.proxySources().length === 0) return;
  warnOnce(
    'A child starts in a way that proxywide cannot read, so it uses the proxy only if it inherits the environment. ' +
      'Spread process.env into its env, and look for an update.',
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
  return [target, name === 'fork' ? list : changes.args.slice(1), options, ...callback];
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
