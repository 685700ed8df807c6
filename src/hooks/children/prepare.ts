import { warnOnce } from '../../common/events';
import { RUN_VARIABLE } from '../../settings/inherited';
import { type Environment, PROXY_SOURCES, rawVariable, readVariable } from '../../settings/variables';
import { type Command, preloadCommand } from './command';
import { isNode } from './node-flags';
import type { Parent } from './parent';
import { settingsFor } from './settings';

export interface Prepared {
  readonly args: readonly string[];
  /** The variables that are to be different. `undefined` removes one. */
  readonly changes: Environment;
}

/** Decides what a child or worker gets. With no proxy in sight, it gets nothing that it would not inherit. */
export function prepareChild(parent: Parent, command: Command): Prepared {
  const { env } = command;
  const hasProxy =
    parent.settings.proxySources().length > 0 ||
    PROXY_SOURCES.some((name) => readVariable(env, name)) ||
    command.args.some((arg) => /(^|[\s"'])(https?|wss?|all|proxywide)_proxy=/i.test(arg));
  const isWanted = hasProxy || rawVariable(RUN_VARIABLE) !== undefined;
  const { args, nodeOptions } = preloadCommand(command, parent.preload, isWanted);
  const variables = { ...settingsFor(parent, env, isWanted), NODE_OPTIONS: nodeOptions };
  if (isNode(command.file)) warnOfFunction(parent, env);
  const changes = Object.entries(variables).filter(([name, value]) => value !== readVariable(env, name));
  return { args, changes: Object.fromEntries(changes) };
}

function warnOfFunction({ settings }: Parent, env: Environment): void {
  const sources = settings.proxySources();
  if (sources.length === 0 || sources.some(({ value }) => typeof value !== 'function')) return;
  if (PROXY_SOURCES.some((name) => readVariable(env, name) !== undefined)) return;
  warnOnce(
    'A child or worker goes direct, since a function in the option "proxy" cannot be handed to it. ' +
      'Set PROXYWIDE_PROXY in its environment, or call bootstrap() in it.',
  );
}
