import { type Undo, patch } from '../common/patch';
import { binding } from './lookup';

/** What `normalizeSpawnArguments` (lib/child_process.js) makes of a call of `spawn` or one of its kin. */
export interface SpawnRequest {
  readonly file: string;
  /** The arguments, after the name under which the program runs. A shell's line is one of them. */
  readonly args: readonly string[];
  /** The whole environment, as `NAME=value`. */
  readonly envPairs: readonly string[];
  readonly cwd?: string | Uint8Array;
  readonly windowsVerbatimArguments?: boolean;
}

/** Gives the parts of a request that are to be different, if any are. */
export type SpawnFilter = (request: SpawnRequest) => Pick<SpawnRequest, 'args' | 'envPairs'> | undefined;

type Spawn = (this: { spawnargs?: readonly string[] }, request: SpawnRequest) => unknown;

function filtered(request: SpawnRequest, filter: SpawnFilter): SpawnRequest {
  if (typeof request?.file !== 'string' || !Array.isArray(request.args) || !Array.isArray(request.envPairs))
    return request;
  const changes = filter(request);
  // Node's own request has no prototype, so that a polluted `Object.prototype` sets no option.
  return changes ? (Object.assign(Object.create(null), request, changes) as SpawnRequest) : request;
}

function hasSpawn(object: object | undefined): object is object {
  return typeof (object as { spawn?: unknown } | undefined)?.spawn === 'function';
}

/**
 * `ChildProcess#spawn` (lib/internal/child_process.js), which starts every asynchronous child. Undefined if it
 * is missing; the public functions are then wrapped, which misses references to them that were taken earlier.
 */
export function filterSpawn(filter: SpawnFilter): Undo | undefined {
  const prototype = (require('node:child_process') as { ChildProcess?: { prototype: object } }).ChildProcess
    ?.prototype;
  if (!hasSpawn(prototype)) return undefined;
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

/**
 * `process.binding('spawn_sync').spawn` (src/spawn_sync.cc), which starts every synchronous child. Undefined
 * if it is missing or barred, as under the permission model; the public functions are then wrapped.
 */
export function filterSpawnSync(filter: SpawnFilter): Undo | undefined {
  const native = binding('spawn_sync');
  if (!hasSpawn(native)) return undefined;
  return patch<Spawn>(
    native,
    'spawn',
    (spawn) =>
      function (request) {
        return spawn.call(this, filtered(request, filter));
      },
  ).undo;
}
