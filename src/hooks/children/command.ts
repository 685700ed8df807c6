import { dirname, join } from 'node:path';
import { warnOnce } from '../../common/events';
import { splitNodeOptions, withPreload, withoutPreload } from '../../settings/preload';
import { type Environment, readVariable } from '../../settings/variables';
import { barsReading, nodeOptionsInEnvFiles } from './node-flags';
import { Survey } from './survey';

/** A program that is about to start. */
export interface Command {
  readonly file: string;
  readonly args: readonly string[];
  readonly env: Environment;
  readonly cwd: string | undefined;
  /** On Windows, the arguments are joined without quoting. */
  readonly verbatim: boolean;
}

/**
 * The arguments and `NODE_OPTIONS` with which the Node programs in a command get the preload, and still start.
 * Unless it `isWanted`, none gets it that would not inherit it, and nothing is said of one that loses it.
 */
export function preloadCommand(
  command: Command,
  preload: string,
  isWanted: boolean,
): { args: readonly string[]; nodeOptions: string | undefined } {
  const given = readVariable(command.env, 'NODE_OPTIONS');
  const own = withoutPreload(given, preload);
  if (!isWanted && own === given) return { args: command.args, nodeOptions: given };

  const cwd = command.cwd ?? '.';
  const survey = new Survey(preload, cwd);
  const args = survey.program([command.file, ...command.args], command.verbatim).slice(1);
  // The variable outranks `--env-file`, so ours would hide what the file sets.
  const { nodeFlags } = survey;
  const fromFiles = own === undefined ? nodeFlags.map((flags) => nodeOptionsInEnvFiles(flags, cwd)) : [];
  const shared = [own, ...survey.assigned].flatMap(splitNodeOptions);
  const starts = [
    shared,
    ...nodeFlags.map((flags, at) => [...shared, ...splitNodeOptions(fromFiles[at]), ...flags]),
  ];

  if (
    (nodeFlags.length > 0 ? starts.slice(1) : starts).some((flags) =>
      barsReading(flags, dirname(preload), cwd),
    )
  ) {
    if (isWanted) warnOfPermission(preload);
    return { args: command.args, nodeOptions: own };
  }
  if (isWanted && survey.losesPreload) warnOfLostPreload();
  const nodeOptions = withPreload(
    own === undefined && nodeFlags.length === 1 ? fromFiles[0] : given,
    preload,
  );
  return { args: isWanted ? args : command.args, nodeOptions };
}

function warnOfPermission(preload: string): void {
  // Our dependencies are beside us, or further up.
  const folder = /^.*?[/\\]node_modules(?=[/\\])/.exec(preload)?.[0] ?? dirname(preload);
  warnOnce(
    "A child under Node's permission model may not read proxywide, so it does not use the proxy. " +
      `Give it --allow-fs-read="${join(folder, '*')}".`,
  );
}

function warnOfLostPreload(): void {
  warnOnce(
    'A command replaces or removes NODE_OPTIONS, so the Node programs that it starts do not use the proxy. ' +
      'Make it keep the old value, as in NODE_OPTIONS="$NODE_OPTIONS --max-old-space-size=4096".',
  );
}
