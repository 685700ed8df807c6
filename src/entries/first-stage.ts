// The file of dist/ that always loads first. It reads the bytes of the others, which are compiled on first need. So a
// process goes on when the package is removed or replaced, as by `npm ci`, or when it has no descriptor left.
import { closeSync, openSync, readSync } from 'node:fs';

export { register } from './register';

declare const __FEATURES__: string[];

/** The files that no program loads by name, such as `./core.js`. The build fills it in. */
const FEATURE_FILES = __FEATURES__;

const OWN_NAME = './first-stage.js';

/** Room for all of them, of which only the part in use takes memory. A buffer for each would start a collection. */
const ROOM = 2 * 1024 * 1024;

const ownPath = typeof __filename === 'string' ? __filename : '';
const folder = ownPath.slice(0, 2 - OWN_NAME.length);

/** By the time that a file runs, the program may have replaced these. */
const globals = { process, Buffer, URL };

const loaded = new Map<string, object>([[OWN_NAME, module.exports as object]]);

// A bundle has the files inside it. A test file needs them in its own context, where Node's arrays are foreign.
const held =
  folder + OWN_NAME.slice(2) === ownPath && process.argv instanceof Array ? readFiles() : undefined;

if (held && mayRemovePackages()) {
  try {
    module.require('socks');
  } catch {
    // A SOCKS dial will report it.
  }
}

/** The bytes of the files, one after another, and where each ends. Without them, they load as ordinary modules. */
function readFiles(): { bytes: Buffer; ends: number[] } | undefined {
  const bytes = Buffer.allocUnsafeSlow(ROOM);
  const ends = [];
  let end = 0;
  try {
    for (const name of FEATURE_FILES) {
      const file = openSync(folder + name.slice(2), 'r');
      ends.push((end += readSync(file, bytes, end, ROOM - end, 0)));
      closeSync(file);
    }
  } catch {
    return undefined;
  }
  return end < ROOM ? { bytes, ends } : undefined;
}

/** Whether this is npm, pnpm or Yarn, at work in the project that has our dependencies. */
function mayRemovePackages(): boolean {
  const program = process.argv[1] ?? '';
  if (!program.includes('npm') && !program.includes('yarn')) return false;
  const [project = ''] = ownPath.split(/[\\/]node_modules[\\/]/);
  return /[\\/](p?npm|yarn)[^\\/]*$/.test(program) && process.cwd().startsWith(project);
}

/** The exports of a file whose bytes are held. The build tries this before each `require` in an entry point. */
export function requireHeld(name: string): object | undefined {
  const at = FEATURE_FILES.indexOf(name);
  if (!held || at === -1 || loaded.has(name)) return loaded.get(name);
  const scope = {
    ...globals,
    // With no prototype it is a dictionary to V8, which takes a hundred exports much faster.
    exports: { __proto__: null },
    require: (id: string): unknown => requireHeld(id) ?? module.require(id),
    __filename: folder + name.slice(2),
    __dirname: folder.slice(0, -1),
  };
  const source = held.bytes.toString('latin1', held.ends[at - 1], held.ends[at]);
  const { compileFunction } = require('node:vm') as typeof import('node:vm');
  compileFunction(source, Object.keys(scope), { filename: scope.__filename })(...Object.values(scope));
  loaded.set(name, scope.exports);
  return scope.exports;
}

/** For an installed `proxywide/lite`, which has no code for children of its own. */
export function children(): typeof import('../hooks/children/start') {
  return require('../hooks/children/start') as typeof import('../hooks/children/start');
}
