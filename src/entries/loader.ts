// Loads the build's chunks. All but the first are in one file, whose bytes are read at start-up and compiled piece by
// piece on first need. So a process goes on when the package is removed or replaced, or has no descriptor left.
import { isSandboxed } from '../common/lazy';
import { foreignRuntime } from '../internals/release';

/** Filled in by the build: the size of `chunks.js`, and where each chunk's code is in it. */
declare const CHUNKS: { size: number; places: Record<string, [start: number, end: number, line: number]> };

/** A chunk's modules by file name, and its way to the other chunks. */
interface Chunk {
  load(name: string): Chunk;
}

/** Gives the first chunk its `load()`. */
export function startLoader(first: Chunk, self: NodeJS.Module): void {
  const file = self.filename?.replace(/proxywide\.js$/, 'chunks.js');
  const bytes = file === self.filename || isSandboxed || foreignRuntime ? undefined : readWhole(file);
  const loaded = new Map([['proxywide', first]]);

  const run = (name: string, chunk: Chunk): void => {
    // In a bundle, and in a test file's context, the file is an ordinary module.
    if (!bytes) return (require('./chunks.js') as Record<string, (chunk: Chunk) => void>)[name]?.(chunk);
    const [start, end, lineOffset] = CHUNKS.places[name] ?? [];
    const { compileFunction } = require('node:vm') as typeof import('node:vm');
    const names = ['thisChunk', 'require', '__filename', '__dirname'];
    const code = compileFunction(bytes.toString('latin1', start, end), names, { filename: file, lineOffset });
    code(chunk, (id: string): unknown => self.require(id), file, self.path);
  };
  const load = (name: string): Chunk => {
    const known = loaded.get(name);
    if (known) return known;
    const chunk = { load };
    run(name, chunk);
    loaded.set(name, chunk);
    return chunk;
  };
  first.load = load;
}

/** The file's bytes. Undefined if it cannot be read, or if a tool has rewritten it, as for its line ends. */
function readWhole(file: string): Buffer | undefined {
  try {
    const bytes = (require('node:fs') as typeof import('node:fs')).readFileSync(file);
    return bytes.length === CHUNKS.size ? bytes : undefined;
  } catch {
    return undefined;
  }
}
