// Gives a child or a worker the preload as it starts. This file loads with the first of them.
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, isAbsolute, join, resolve, sep } from 'node:path';
import { isDeepStrictEqual, parseEnv } from 'node:util';
import type { WorkerOptions } from 'node:worker_threads';
import { attempt, codeOf, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { type Command, isNode } from '../../internals/child-process';
import type { Config } from '../../settings/config';
import { INHERITED_PIECES, INHERITED_VARIABLE, isWorker, loadThreads } from '../../settings/inherited';
import { requireFlag } from '../../settings/plain-values';
import {
  isInstalled,
  replacePreload,
  splitNodeOptions,
  withPreload,
  withoutPreload,
} from '../../settings/preload';
import {
  type Environment,
  PROXY_SOURCES,
  rawVariable,
  readVariable,
  setVariable,
  withVariables,
} from '../../settings/variables';
import { isBuiltInProxyOn } from '../compat/built-in-proxy';
import { linesOf, mendCommand, readSmallFile, warnOfLostOptions } from './shell';
import { variablesFor } from './variables';

export { inheritedByAll } from './variables';

/** What a process has to hand to its children and workers. */
export interface Parent {
  readonly settings: Config;
  /** The path of `register.js`. */
  readonly preload: string;
  /** Node loaded us by `--require`, with these `NODE_OPTIONS`, and repeats that in workers by itself. */
  readonly preloaded: boolean;
  readonly startOptions: string | undefined;
  /** Who is routed: nobody, workers and children that are Node itself, or every program. */
  readonly reach: 'none' | 'node' | 'all';
  /** A setting is in force, such as a proxy. */
  readonly isNeeded: boolean;
}

/** How a command is to get the preload. Whatever this says, one that names the preload already is helped to start. */
interface Plan {
  readonly preload: string;
  /** `wanted` where there is a proxy; `offered` where a child that is Node itself may yet find one of its own. */
  readonly need: 'wanted' | 'offered' | 'none';
  /** The file of settings, if the child has to read one. */
  readonly file: string | undefined;
}

interface Preloading {
  readonly args: readonly string[];
  readonly nodeOptions: string | undefined;
  readonly isPreloaded: boolean;
}

const ASSIGNS_PROXY = /\b(https?|wss?|all|proxywide)_proxy\s*=/i;

/** What any of our rules looks for in a shell line or among a launcher's arguments. */
const MATTERS = /node|_proxy|HOME|USERPROFILE|env -/i;

/** What the last command got in which nothing mattered. */
let last: { key: unknown[]; env: Environment } | undefined;

/** The command with the arguments and variables by which it is routed. */
export function prepareChild(parent: Parent, command: Command): Command | undefined {
  if (isNode(command.file)) return routeChild(parent, command, []);
  if (parent.reach === 'node') return undefined;
  const lines = linesOf(command);
  if (lines.some((line) => MATTERS.test(line))) return routeChild(parent, command, lines);

  // After each fork, every page of memory that we touch costs a fault. So a run of plain commands is decided once.
  const key = [parent.settings, command.env, isInstalled(parent.preload)];
  if (!last?.key.every((part, at) => part === key[at]))
    last = { key, env: (routeChild(parent, command, lines) ?? command).env };
  return { ...command, env: last.env };
}

function routeChild(parent: Parent, command: Command, lines: string[]): (Command & Preloading) | undefined {
  const { settings, preload, reach } = parent;
  const { env } = command;
  const isNodeItself = isNode(command.file);
  const isReached = reach === 'all' || (reach === 'node' && isNodeItself);
  // Node repeats its own `--require` in forks, which have to start even if they are not to be routed.
  if (!isReached && !parent.preloaded) return undefined;

  const namesProxy =
    PROXY_SOURCES.some((name) => readVariable(env, name)) || lines.some((line) => ASSIGNS_PROXY.test(line));
  const isWanted = isReached && (parent.isNeeded || namesProxy);
  const isOffered = isReached && (reach === 'all' || namesOptionFile(command.args));
  const need = isWanted ? 'wanted' : isOffered ? 'offered' : 'none';
  const preloading = preloadCommand(command, { preload, need, file: settings.file }, lines);
  // A copy of `process.env` may hold settings that are out of date.
  const isHanded = isWanted || (isReached && Object.hasOwn(env, INHERITED_VARIABLE));
  const handed = isHanded && variablesFor(settings, { env, isNodeItself, lines });
  const changes = { ...handed, NODE_OPTIONS: preloading.nodeOptions };
  const isChanged = Object.entries(changes).some(([name, value]) => value !== readVariable(env, name));
  return { ...command, ...preloading, env: isChanged ? withVariables(env, changes) : env };
}

/** The arguments and `NODE_OPTIONS` with which the Node programs in a command get the preload, and still start. */
export function preloadCommand(command: Command, plan: Plan, lines = linesOf(command)): Preloading {
  return isNode(command.file) ? preloadNode(command, plan) : preloadOtherProgram(command, plan, lines);
}

/** Node itself gets the preload as an argument, unless its `NODE_OPTIONS` has it and hides nothing by that. */
function preloadNode({ args, env, cwd }: Command, plan: Plan): Preloading {
  const { preload, need } = plan;
  const flags = flagsOfNode(args);
  const rest = args.slice(flags.length);
  const ownFlags = replacePreload(flags, preload, () => []);
  const given = readVariable(env, 'NODE_OPTIONS');
  const own = withoutPreload(given, preload);
  const isInFlags = ownFlags.length < flags.length;
  const without = { args: [...ownFlags, ...rest], nodeOptions: own, isPreloaded: false };
  if ((need === 'none' && !isInFlags && own === given) || !canLoad(plan, own)) return without;

  const earlier = own ? splitNodeOptions(own) : optionsInFiles(flags, cwd);
  const grants = grantsFor([...earlier, ...flags], cwd, plan);
  if (grants.length > 0 && need !== 'wanted' && !isInFlags) return without;
  const staysInVariable = own !== given && (own !== undefined || !namesOptionFile(flags));
  // `node --run` starts a shell, and loads nothing itself.
  const isInVariable = staysInVariable || (need === 'wanted' && valuesOf(flags, /^--run$/).length > 0);
  const added = isInVariable || isInFlags ? [] : ['--require', preload];
  return {
    args: [...grants, ...added, ...withFullPath(flags, preload), ...rest],
    nodeOptions: isInVariable ? withPreload(given, preload) : own,
    isPreloaded: true,
  };
}

const CONFINES_NODE =
  /(\bnode(?: +-\S+)*? +|\bNODE_OPTIONS=(?:["'][^"'\n]*)?)--(experimental-)?permission(?![\w-]).*/g;

/** Any other program passes the preload on in `NODE_OPTIONS`. */
function preloadOtherProgram(command: Command, plan: Plan, lines: string[]): Preloading {
  const { preload } = plan;
  const { cwd } = command;
  const isWanted = plan.need === 'wanted';
  const given = readVariable(command.env, 'NODE_OPTIONS');
  const own = withoutPreload(given, preload);
  const without = { args: command.args, nodeOptions: own, isPreloaded: false };
  const isInVariable = isWanted || own !== given;
  const isOffered = plan.need === 'offered' && command.args.some((arg) => arg.includes('--env-file'));
  if (!(isInVariable || isOffered) || !canLoad(plan, own)) return without;

  const grantsIn = (text = ''): string[] =>
    grantsFor(text.split(/NODE_OPTIONS=|[\s'"]+/), cwd, plan).map((flag) => JSON.stringify(flag));
  const args = mendCommand(command, {
    own,
    // An assignment drops Yarn's loader too, without which the preload would keep the child from starting.
    optionsBefore: (value) =>
      isWanted && !isInArchive(preload) ? [requireFlag(preload), ...grantsIn(value)] : [],
    startOfNode(words, folder, isAssigned) {
      const flags = flagsOfNode(words);
      const inFiles = own === undefined && !isAssigned ? optionsInFiles(flags, folder) : [];
      const grants = grantsFor([...inFiles, ...flags], folder, plan);
      // As an argument, the preload hides no file's options, and is there for a proxy that such a file names.
      if (inFiles.length > 0) return ['env', '-u', 'NODE_OPTIONS', 'node', '--require', preload, ...grants];
      if (isInVariable) return ['node', ...grants];
      return namesOptionFile(flags) ? ['node', '--require', preload, ...grants] : ['node'];
    },
  });
  if (!isInVariable) return { ...without, args };

  const mended = args === command.args ? lines : linesOf({ ...command, args });
  const confined = mended.flatMap((line) => line.match(CONFINES_NODE) ?? []);
  if (confined.some((text) => grantsIn(text).length > 0)) {
    if (isWanted) warnOfPermission(preload);
    return without;
  }
  if (isWanted) warnOfLostOptions(mended, own);
  return { args, nodeOptions: [withPreload(given, preload), ...grantsIn(own)].join(' '), isPreloaded: true };
}

/** Whether a child with these `NODE_OPTIONS` of its own could load the preload. One that could not would not start. */
function canLoad({ preload, need }: Plan, own: string | undefined): boolean {
  const obstacle = !isInstalled(preload)
    ? `${dirname(preload)} has been removed, so Node children and workers do not use the proxy. ` +
      'Preload a copy that stays, such as one installed globally from its tarball.'
    : isInArchive(preload) &&
      !own?.includes('.pnp.') &&
      "A child without Yarn's loader cannot read proxywide in its archive, so it does not use the proxy. " +
        'Run: yarn unplug proxywide';
  if (obstacle && need === 'wanted') warnOnce('WARN_PROXY_CHILD', obstacle);
  return !obstacle;
}

function isInArchive(preload: string): boolean {
  return process.versions.pnp !== undefined && /(\.zip|__virtual__)[/\\]/.test(preload);
}

function warnOfPermission(preload: string): void {
  // Our dependencies are beside us, or further up.
  const folder = /^.*?[/\\]node_modules(?=[/\\])/.exec(preload)?.[0] ?? dirname(preload);
  warnOnce(
    'WARN_PROXY_CHILD',
    "A script starts Node under the permission model, where it may not read proxywide, so the script's programs " +
      `do not use the proxy. Give that Node --allow-fs-read="${join(folder, '*')}".`,
  );
}

/** Node's flags with the preload named by its full path, since a child may start elsewhere. */
function withFullPath(flags: readonly string[], preload: string): string[] {
  return replacePreload(flags, preload, (operand) =>
    isAbsolute(operand) || operand.startsWith('file:') ? undefined : ['--require', preload],
  );
}

const TAKES_FILE = /^(-r|--require|--import|--(experimental-)?loader|--allow-fs-\w+|--env-file.*)$/;

/** The arguments of `node` that are its own and not the script's. A word after a flag may be its value. */
function flagsOfNode(args: readonly string[]): string[] {
  const end = args.findIndex((arg, at) => {
    if (arg.startsWith('-')) return arg === '--' || arg === '-';
    const flag = args[at - 1] ?? '';
    return !/^-[^=]*$/.test(flag) || (/^\S+\.[cm]?[jt]s$/.test(arg) && !TAKES_FILE.test(flag));
  });
  return args.slice(0, end === -1 ? undefined : end);
}

/** The values that an option is given, as `--name=value` or `--name value`. Node reads `_` in a name as `-`. */
function valuesOf(flags: readonly string[], names: RegExp): string[] {
  return flags.flatMap((flag, at) => {
    const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(flag) ?? [];
    return names.test(name.replaceAll('_', '-')) ? [value ?? flags[at + 1] ?? ''] : [];
  });
}

/** The flags that let a Node with these flags read our files. It needs none outside the permission model. */
function grantsFor(flags: readonly string[], cwd: string, { preload, file }: Plan): string[] {
  if (valuesOf(flags, /^--(experimental-)?permission$/).length === 0) return [];
  const allowed = valuesOf(flags, /^--allow-fs-read$/).filter(Boolean);
  const isAllowed = (path: string): boolean =>
    allowed.some((entry) => {
      const [prefix = '', afterStar] = resolve(cwd, entry).split('*');
      return entry === '*' || (path + sep).startsWith(afterStar === undefined ? join(prefix, sep) : prefix);
    });
  const paths = [...packageFolders(dirname(preload)), ...(file ? [file] : [])];
  return paths.filter((path) => !isAllowed(path)).map((path) => `--allow-fs-read=${path}`);
}

/** The folder of a package, and those of all that it depends on. */
function packageFolders(root: string): Set<string> {
  const folders = new Set([root]);
  for (const folder of folders) {
    const manifest = join(folder, 'package.json');
    const { dependencies } = attempt(() => JSON.parse(readFileSync(manifest, 'utf8'))) ?? {};
    for (const name of Object.keys(dependencies ?? {})) {
      const places = createRequire(manifest).resolve.paths(name) ?? [];
      const found = attempt(() => places.map((place) => join(place, name)).find(existsSync));
      if (found) folders.add(found).add(realpathSync(found));
    }
  }
  return folders;
}

function namesOptionFile(flags: readonly string[]): boolean {
  return flags.some((flag) => /^--(env-file|[\w-]*config-file)/.test(flag));
}

/** The options that Node takes from an `--env-file` or `node.config.json`, unless `NODE_OPTIONS` is set. */
function optionsInFiles(flags: readonly string[], cwd: string): string[] {
  const read = (file: string): string => String(readSmallFile(resolve(cwd, file)) ?? '');
  const fromEnvFile = valuesOf(flags, /^--env-file(-if-exists)?$/)
    .map((file) => readVariable(parseEnv(read(file)), 'NODE_OPTIONS'))
    .findLast((value) => value !== undefined);
  const [named] = valuesOf(flags, /config-file$/);
  const config = named === undefined ? '' : read(named.endsWith('.json') ? named : 'node.config.json');
  const configured = Object.entries(attempt(() => JSON.parse(config).nodeOptions) ?? {});
  const fromConfig = configured.flatMap(([name, value]) => (value ? `--${name}=${String(value)}` : []));
  return [...fromConfig, ...splitNodeOptions(fromEnvFile)];
}

/** Warns if this process was given `NODE_OPTIONS` for the preload alone, and so has lost the options in its files. */
export function warnOfHiddenOptions(preload: string): void {
  const given = rawVariable('NODE_OPTIONS');
  if (!given || withoutPreload(given, preload) !== undefined) return;
  const hidden = replacePreload(optionsInFiles(process.execArgv, '.'), preload, () => []);
  if (hidden.length === 0 || isWorker) return;
  warnOnce(
    'WARN_PROXY_ENV_FILE',
    'Node has ignored the NODE_OPTIONS in its --env-file or the options in its node.config.json, since the variable ' +
      "was set already for proxywide's preload. Put those options on the command line, or add them to the variable.",
  );
}

/** Starts a worker as a child that is Node itself. The settings go beside its environment, which it may share. */
export function startWorker(
  parent: Parent,
  options: WorkerOptions | undefined,
  create: (options?: WorkerOptions) => object,
): object {
  const { env: given, execArgv } = options ?? (Object.create(null) as WorkerOptions);
  // Node refuses such options itself.
  if (options === null || (execArgv && !Array.isArray(execArgv))) return create();

  const ownEnv = typeof given === 'object' && given !== null ? (given as Environment) : undefined;
  const flags = (execArgv || process.execArgv).map(String);
  const env = Object.fromEntries(
    Object.entries(ownEnv ?? process.env).map(([key, value]) => [key, `${value}`]),
  );
  const command = { file: process.execPath, args: flags, env, cwd: '.', verbatim: false };
  const child = routeChild(parent, command, []);
  if (!child || !(child.isPreloaded || parent.preloaded)) return create();

  // Node's own proxy support starts before a worker's preload, and ends the worker over a SOCKS or PAC URL.
  const off = child.isPreloaded && isBuiltInProxyOn(env, flags) ? ['--no-use-env-proxy'] : [];
  const isRepeated = child.isPreloaded && !ownEnv && !execArgv && off.length === 0 && repeatsPreload(parent);
  // On Windows too, a worker finds its options under this spelling alone.
  const NODE_OPTIONS = readVariable(child.env, 'NODE_OPTIONS');
  const notInherited = Object.fromEntries(INHERITED_PIECES.map((piece) => [piece, undefined]));
  const changes = ownEnv && { env: withVariables(child.env, { ...notInherited, NODE_OPTIONS }) };
  // The caller's options become the prototype, since Node reads inherited options too.
  const createWith = (args: readonly string[]): object =>
    create({ __proto__: options ?? null, ...changes, execArgv: [...args, ...off] } as WorkerOptions);

  // A worker that is given flags reads `NODE_OPTIONS` anew.
  const restore = ownEnv || isRepeated ? undefined : setVariable('NODE_OPTIONS', NODE_OPTIONS);
  const pieces = INHERITED_PIECES.map((piece) => child.env[piece]);
  loadThreads().setEnvironmentData(INHERITED_VARIABLE, pieces);
  try {
    if (isRepeated) return create();
    return execArgv ? createWith(child.args) : withAcceptedFlags(child.args, createWith);
  } finally {
    loadThreads().setEnvironmentData(INHERITED_VARIABLE, undefined as never);
    restore?.();
  }
}

/** Whether a worker with no options gets the preload from Node, under a name that it finds from any folder. */
function repeatsPreload({ preloaded, preload, startOptions }: Parent): boolean {
  const flags = [...splitNodeOptions(startOptions), ...process.execArgv];
  return preloaded && isDeepStrictEqual(withFullPath(flags, preload), flags);
}

/** Makes a worker with this process's flags, less those that Node refuses, which hold for all threads anyway. */
function withAcceptedFlags(flags: readonly string[], create: (flags: readonly string[]) => object): object {
  try {
    return create(flags);
  } catch (error) {
    const named = codeOf(error) === 'ERR_WORKER_INVALID_EXEC_ARGV' ? messageOf(error).split(/[:,] /) : [];
    // A word after a flag is its value.
    const kept = flags.filter((word, at) => !named.includes(word[0] === '-' ? word : (flags[at - 1] ?? '')));
    if (kept.length === flags.length) throw error;
    return withAcceptedFlags(kept, create);
  }
}
