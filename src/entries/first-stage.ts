// The file of dist/ that always loads first. It reads the bytes of the others, which are compiled on first need. So a
// process goes on when the package is removed or replaced, as by `npm ci`, or when it has no descriptor left.
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { compileFunction } from 'node:vm';

export { register } from './register';

/** The files that no program loads by name, such as `./core.js`. The build fills it in. */
declare const FEATURE_FILES: string[];

const OWN_NAME = './first-stage.js';

const ownPath = typeof __filename === 'string' ? __filename : '';
const pathOf = (name: string): string => ownPath.slice(0, 2 - OWN_NAME.length) + name.slice(2);

const bytes = new Map<string, Buffer>();
const loaded = new Map<string, object>();

/** By the time that a file runs, the program may have replaced these. */
const globals = { process, Buffer, URL };

try {
  // A bundle has the files inside it. A test file needs them in its own context, where Node's arrays are foreign.
  if (pathOf(OWN_NAME) === ownPath && process.argv instanceof Array) {
    loaded.set(OWN_NAME, module.exports as object);
    for (const name of FEATURE_FILES) bytes.set(name, readFileSync(pathOf(name)));
  }
} catch {
  // All of them then load as ordinary modules.
  bytes.clear();
}

try {
  if (bytes.size > 0 && mayRemovePackages()) module.require('socks');
} catch {
  // A SOCKS dial will report it.
}

/** Whether this is a package manager at work in the project that has our dependencies. */
function mayRemovePackages(): boolean {
  const program = basename(process.argv[1] ?? '');
  const isManager = ['npm', 'pnpm', 'yarn'].some((name) => program.startsWith(name));
  return isManager && process.cwd().startsWith(ownPath.split(/[\\/]node_modules[\\/]/)[0] as string);
}

/** The exports of a file whose bytes are held. The build tries this before each `require` in an entry point. */
export function requireHeld(name: string): object | undefined {
  const source = bytes.get(name);
  if (!source || loaded.has(name)) return loaded.get(name);
  const scope = {
    ...globals,
    exports: {},
    require: (id: string): unknown => requireHeld(id) ?? module.require(id),
    __filename: pathOf(name),
    __dirname: ownPath.slice(0, 1 - OWN_NAME.length),
  };
  compileFunction(source.toString('latin1'), Object.keys(scope), { filename: scope.__filename })(
    ...Object.values(scope),
  );
  loaded.set(name, scope.exports);
  return scope.exports;
}
