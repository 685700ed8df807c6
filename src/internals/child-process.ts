import { patch } from '../common/patch';
import { syncImports } from './modules';
import { asyncSpawner, syncSpawner } from './ways-in';

type Variables = Record<string, string | undefined>;

/** A program that is about to start. */
export interface Command {
  readonly file: string;
  /** The arguments after the program's name. A shell's line is one of them. */
  readonly args: readonly string[];
  readonly env: Variables;
  readonly cwd: string;
  /** On Windows, the arguments are joined without quoting. */
  readonly verbatim: boolean;
}

/** Returns the command to start in its place, which shares with it what has not changed. */
export type SpawnFilter = (command: Command) => Command | undefined;

/** A program's name, without its folder or `.exe`. */
export function programName(file: string): string {
  return file.replace(/^.*[/\\]|\.exe$/gis, '').toLowerCase();
}

/** Electron's and pkg's `process.execPath` is the application, which would take Node's arguments for its own. */
export function isNode(file: string): boolean {
  if (file === process.execPath && !process.versions.electron && !('pkg' in process)) return true;
  return /^node(js)?\d*$/.test(programName(file));
}

/** What `normalizeSpawnArguments` (lib/child_process.js) makes of a call. */
interface NodeRequest {
  readonly file: string;
  readonly args: readonly string[];
  /** The whole environment, as `NAME=value`. */
  readonly envPairs: readonly string[];
  readonly cwd?: unknown;
  readonly windowsVerbatimArguments?: boolean;
}

type Spawn = (this: { spawnargs?: readonly string[] }, request: NodeRequest) => unknown;

/** Filters every child of `child_process`. `onUnseen` is called for one that starts where it cannot be filtered. */
export function filterSpawns(filter: SpawnFilter, onUnseen: () => void): void {
  const wrap = (spawn: Spawn): Spawn =>
    function (request) {
      if (!Array.isArray(request?.args) || !Array.isArray(request.envPairs)) {
        onUnseen();
        return spawn.call(this, request);
      }
      const result = spawn.call(this, filtered(request, filter));
      if (this?.spawnargs) this.spawnargs = request.args;
      return result;
    };
  if (!patch(asyncSpawner(), 'spawn', wrap)) watchCalls(['spawn', 'execFile', 'fork'], onUnseen);
  // The permission model bars this one.
  if (!patch(syncSpawner(), 'spawn', wrap)) watchCalls(['spawnSync', 'execFileSync', 'execSync'], onUnseen);
}

function watchCalls(names: readonly string[], onCall: () => void): void {
  const functions = require('node:child_process') as Record<string, object>;
  const apply: ProxyHandler<() => unknown>['apply'] = (...call) => (onCall(), Reflect.apply(...call));
  for (const name of names)
    Reflect.set(functions, name, new Proxy(functions[name] as () => unknown, { apply }));
  syncImports();
}

let last: { pairs: readonly string[]; env: Variables } | undefined;

/** The variables by name. It is the same object as the last child's if they are the same. */
function environmentOf(pairs: readonly string[]): Variables {
  // On Windows a name may start with `=`.
  const split = (pair: string): string[] => /^(.[^=]*)=(.*)/s.exec(pair)?.slice(1) ?? [pair, ''];
  if (last?.pairs.length !== pairs.length || last.pairs.some((pair, at) => pair !== pairs[at]))
    last = { pairs, env: Object.fromEntries(pairs.map(split)) as Variables };
  return last.env;
}

function filtered(request: NodeRequest, filter: SpawnFilter): NodeRequest {
  const { file, args, envPairs, cwd, windowsVerbatimArguments } = request;
  const given: Command = {
    file: String(file),
    args: args.slice(1).map(String),
    env: environmentOf(envPairs),
    cwd: typeof cwd === 'string' ? cwd : '.',
    verbatim: windowsVerbatimArguments === true,
  };
  const changed = filter(given);
  if (!changed || (changed.args === given.args && changed.env === given.env)) return request;
  // Node's own request has no prototype, so that a polluted `Object.prototype` sets no option.
  return Object.assign(Object.create(null) as object, request, {
    args: [...args.slice(0, 1), ...changed.args],
    envPairs: Object.entries(changed.env).map((pair) => pair.join('=')),
  });
}

type Execve = (file: string, args?: readonly string[], env?: Variables) => never;

/** Filters `process.execve()`, which is new in Node 22.15. */
export function filterExecve(filter: SpawnFilter): void {
  patch<Execve>(process, 'execve', (execve) => (file, args = [], env = process.env) => {
    // Node refuses anything else itself.
    const values = Array.isArray(args) && Object(env) === env && [file, ...args, ...Object.values(env)];
    if (!values || values.some((value) => typeof value !== 'string')) return execve(file, args, env);
    const changed = filter({ file, args: args.slice(1), env: { ...env }, cwd: '.', verbatim: false });
    return changed ? execve(file, [args[0] ?? file, ...changed.args], changed.env) : execve(file, args, env);
  });
}
