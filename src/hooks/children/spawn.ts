import { warnOnce } from '../../common/events';
import type { SpawnChanges, SpawnRequest } from '../../internals/child-process';
import { type Environment, canonicalName } from '../../settings/variables';
import type { Parent } from './parent';
import { prepareChild } from './prepare';

/** Parts `NAME=value`. On Windows a name may start with `=`. */
export function splitPair(pair: string): [name: string, value: string] {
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
