import { type Undo, patch } from '../common/patch';
import { asyncSpawner, syncSpawner } from './ways-in';

/** A child that is about to start, by `spawn` or one of its kin. */
export interface SpawnRequest {
  readonly file: string;
  /** The arguments, after the name under which the program runs. A shell's line is one of them. */
  readonly args: readonly string[];
  /** The whole environment, as `NAME=value`. */
  readonly variables: readonly string[];
  readonly cwd: string | undefined;
  /** On Windows, the arguments are joined without quoting. */
  readonly verbatim: boolean;
}

export type SpawnChanges = Pick<SpawnRequest, 'args' | 'variables'>;

/** Gives the parts of a request that are to be different, if any are. It gets none if Node's cannot be read. */
export type SpawnFilter = (request: SpawnRequest | undefined) => SpawnChanges | undefined;

/** What `normalizeSpawnArguments` (lib/child_process.js) makes of a call. */
interface NodeRequest extends Pick<SpawnRequest, 'file' | 'args'> {
  readonly envPairs: readonly string[];
  readonly cwd?: unknown;
  readonly windowsVerbatimArguments?: boolean;
}

type Spawn = (this: { spawnargs?: readonly string[] }, request: NodeRequest) => unknown;

function read(request: NodeRequest | undefined): SpawnRequest | undefined {
  if (typeof request?.file !== 'string' || !Array.isArray(request.args) || !Array.isArray(request.envPairs))
    return undefined;
  const { file, args, envPairs, cwd, windowsVerbatimArguments }: NodeRequest = request;
  const verbatim = windowsVerbatimArguments === true;
  return { file, args, variables: envPairs, cwd: typeof cwd === 'string' ? cwd : undefined, verbatim };
}

function filtered(request: NodeRequest, filter: SpawnFilter): NodeRequest {
  const changes = filter(read(request));
  if (!changes) return request;
  // Node's own request has no prototype, so that a polluted `Object.prototype` sets no option.
  const copy = Object.create(null) as object;
  return Object.assign(copy, request, { args: changes.args, envPairs: changes.variables });
}

/**
 * Filters every asynchronous child. Undefined if that cannot be done; the public functions are then wrapped, which
 * misses references to them that were taken earlier.
 */
export function filterSpawn(filter: SpawnFilter): Undo | undefined {
  const prototype = asyncSpawner();
  if (!prototype) return undefined;
  return patch<Spawn>(
    prototype,
    'spawn',
    (spawn) =>
      function (request) {
        const changed = filtered(request, filter);
        const result = spawn.call(this, changed);
        if (changed !== request) this.spawnargs = request.args;
        return result;
      },
  ).undo;
}

/** The same for every synchronous child. */
export function filterSpawnSync(filter: SpawnFilter): Undo | undefined {
  const native = syncSpawner();
  if (!native) return undefined;
  return patch<Spawn>(
    native,
    'spawn',
    (spawn) =>
      function (request) {
        return spawn.call(this, filtered(request, filter));
      },
  ).undo;
}
