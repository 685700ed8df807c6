// Loads the build's chunks. All but the first are in one file, whose bytes are read at start-up and compiled piece by
// piece on first need. So a process goes on when the package is removed or replaced, or has no descriptor left.

/** What a chunk exports, and its way to the other chunks. */
interface Chunk {
  load(name: string): Chunk;
}

/** Gives the first chunk its `load()`. It is the module `self`, and `path` is that of `proxywide.js` outside a bundle. */
export function startLoader(first: Chunk, self: NodeJS.Module, path: string | undefined): void {
  const dist = path?.slice(0, -'/proxywide.js'.length);
  const file = `${path?.slice(0, -'proxywide.js'.length)}chunks.js`;
  let bytes: Buffer | undefined;
  try {
    // Not in a bundle, nor in a test file, whose code belongs in a context that Node's own arrays are foreign to.
    if (path?.endsWith('proxywide.js') && process.argv instanceof Array)
      bytes = (require('node:fs') as typeof import('node:fs')).readFileSync(file);
  } catch {
    // Without the bytes, the file is loaded as an ordinary module.
  }
  // By the time that a chunk runs, the program may have replaced these.
  const globals = [process, Buffer, URL] as const;
  const loaded = new Map([['proxywide', first]]);

  first.load = (name): Chunk => {
    let chunk = loaded.get(name);
    if (chunk) return chunk;
    // With no prototype it is a dictionary to V8, which takes a hundred exports much faster.
    chunk = { __proto__: null, load: first.load } as Chunk;
    const head = `\nexports['${name}'] = function (thisChunk) {`;
    const start = bytes?.indexOf(head) ?? -1;
    if (bytes && start !== -1) {
      const body = bytes.toString('latin1', start + head.length, bytes.indexOf('\n}; // end', start));
      const { compileFunction } = require('node:vm') as typeof import('node:vm');
      const run = compileFunction(
        body,
        ['thisChunk', 'require', '__filename', '__dirname', 'process', 'Buffer', 'URL'],
        {
          filename: `${file}#${name}`,
        },
      );
      run(
        chunk,
        (id: string): unknown => globals[0].getBuiltinModule?.(id) ?? self.require(id),
        file,
        dist,
        ...globals,
      );
    } else (require('./chunks.js') as Record<string, (chunk: Chunk) => void>)[name]?.(chunk);
    loaded.set(name, chunk);
    return chunk;
  };
}
