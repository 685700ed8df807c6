'use strict';
// Node takes about 0.3 ms to open a file and 1 ms to parse 25 KiB of it, so neither a file for each module
// nor one for all starts fast. The source is cut where it says `require`: a chunk is such a module, with
// whatever it imports that no earlier chunk holds. A chunk runs as one piece when it is loaded, since a wrapper
// for each module would cost as much to compile as the module's own code. src/entries/loader.ts loads them.
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');
const LAYERS = require('../layers');
const { BANNER, bundle, withShortNames } = require('./options');
const { inlinePacEngine } = require('./pac-engine');

/** The chunks on the path of a first request, in the order in which they are needed. The first is the first stage. */
const FIRST = {
  proxywide: ['entries/all', 'entries/loader', 'entries/register'],
  hooks: ['bootstrap'],
  tunnel: ['sockets/route', 'sockets/agents/undici-sockets', 'hooks/undici/connect-timeout'],
  forward: ['sockets/forwarded'],
  // HTTP and SOCKS logins share these two, and neither should load the other's code and packages.
  secrets: ['settings/secrets'],
  'ask-secret': ['proxy/auth/secret'],
  socks: ['proxy/socks/client', 'proxy/socks/server'],
};

/** Every module that the entry points lead to, with its own imports and the names that it exports. */
function readModules(root) {
  const common = { absWorkingDir: root, write: false, metafile: true, outdir: 'dist', logLevel: 'error' };
  const { inputs } = esbuild.buildSync({
    ...common,
    entryPoints: ['src/entries/all.ts', 'src/entries/loader.ts'],
    bundle: true,
    external: ['./chunks.js'],
    packages: 'external',
    platform: 'node',
  }).metafile;
  const { outputs } = esbuild.buildSync({
    ...common,
    entryPoints: Object.keys(inputs),
    format: 'esm',
  }).metafile;
  return new Map(
    Object.values(outputs).map(({ entryPoint, exports }) => [
      entryPoint,
      { exports, imports: inputs[entryPoint].imports.filter(({ external }) => !external) },
    ]),
  );
}

function assignChunks(modules) {
  const owners = new Map();
  const claim = (file, chunk) => {
    if (owners.has(file)) return;
    owners.set(file, chunk);
    for (const { kind, path: other } of modules.get(file).imports)
      if (kind === 'import-statement') claim(other, chunk);
  };
  for (const [chunk, files] of Object.entries(FIRST))
    for (const file of files) claim(`src/${file}.ts`, chunk);
  // From the lowest layer up, so that a part never has to load one that is built on it.
  const required = [...modules.values()].flatMap(({ imports }) =>
    imports.filter(({ kind }) => kind === 'require-call').map((edge) => edge.path),
  );
  const reach = (file, seen = new Set()) => {
    for (const edge of modules.get(file).imports)
      if (edge.kind === 'import-statement' && !seen.has(edge.path)) reach(edge.path, seen.add(edge.path));
    return seen.size;
  };
  const depth = (file) => LAYERS.indexOf(file.split('/')[1]);
  for (const file of required.sort((a, b) => depth(b) - depth(a) || reach(a) - reach(b)))
    claim(file, file.slice('src/'.length, -'.ts'.length).replaceAll('/', '-'));
  return owners;
}

/** The expression by which code of `chunk` gets a module's exports. */
function exportsOf(file, chunk, owners) {
  const owner = owners.get(file);
  return `${owner === chunk ? 'thisChunk' : `thisChunk.load('${owner}')`}['${file}']`;
}

/** Turns each `require` of a module, and each import from another chunk, into a look-up in its chunk's exports. */
function linker(chunk, modules, owners) {
  const setup = (build) => {
    const resolve = (importer, written) => {
      const from = path.relative(build.initialOptions.absWorkingDir, importer).replaceAll(path.sep, '/');
      return path.posix.join(path.posix.dirname(from), `${written}.ts`);
    };
    build.onResolve({ filter: /^\.\/chunks\.js$/ }, () => ({ external: true }));
    build.onResolve({ filter: /^\./ }, ({ path: written, importer }) => {
      const file = resolve(importer, written);
      return (owners.get(file) ?? chunk) === chunk ? undefined : { path: file, namespace: 'foreign' };
    });
    build.onLoad({ filter: /./, namespace: 'foreign' }, ({ path: file }) => ({
      contents: `export const { ${modules.get(file).exports} } = ${exportsOf(file, chunk, owners)};`,
    }));
    build.onLoad({ filter: /\.ts$/, namespace: 'file' }, ({ path: importer }) => ({
      loader: 'ts',
      contents: fs
        .readFileSync(importer, 'utf8')
        .replace(/^(?!\s*\*).*/gm, (line) =>
          line.replace(/require\('(\.[^']+)(?<!\.js)'\)/g, (_, written) =>
            exportsOf(resolve(importer, written), chunk, owners),
          ),
        ),
    }));
  };
  return { name: 'linker', setup };
}

/** A chunk's entry point: it exports, by file name, each module that is required or that another chunk imports. */
function entryOf(chunk, modules, owners) {
  const wanted = [...modules].flatMap(([file, { imports }]) =>
    imports
      .filter(({ kind }) => kind === 'require-call' || owners.get(file) !== chunk)
      .map((edge) => edge.path),
  );
  const lines = [...new Set(wanted)]
    .filter((file) => owners.get(file) === chunk)
    .map((file, at) => {
      const pairs = (joint) => modules.get(file).exports.map((name) => `${name}${joint}${name}$${at}`);
      return `import { ${pairs(' as ')} } from './${file}'; thisChunk['${file}'] = { ${pairs(': ')} };`;
    });
  if (chunk === 'proxywide')
    lines.push(
      "import { entries } from './src/entries/all.ts'; thisChunk.entries = entries;",
      "import { startLoader } from './src/entries/loader.ts'; startLoader(thisChunk, module);",
    );
  return lines.join('\n');
}

/** One file for the later chunks: a module that exports each as a function, and where each one's body is in it. */
function join(chunks) {
  let text = '';
  const places = {};
  for (const [name, code] of chunks) {
    text += `exports['${name}'] = function (thisChunk) {\n`;
    const body = `'use strict';${code}`;
    places[name] = [text.length, text.length + body.length, text.split('\n').length - 1];
    text += `${body}};\n`;
  }
  if (Buffer.byteLength(text) !== text.length) throw new Error('The loader reads the chunks as ASCII');
  return { text, index: { size: text.length, places } };
}

/** Writes the first chunk to proxywide.js and the others to chunks.js. Returns every module. */
async function writeChunks(root) {
  const modules = readModules(root);
  const owners = assignChunks(modules);
  const build = async (chunk, options) => [
    chunk,
    await withShortNames(
      await bundle({
        stdin: { contents: entryOf(chunk, modules, owners), resolveDir: root },
        absWorkingDir: root,
        plugins: [inlinePacEngine(root), linker(chunk, modules, owners)],
        ...options,
      }),
    ),
  ];
  const [first, ...later] = new Set(owners.values());
  const { text, index } = join(await Promise.all(later.map((chunk) => build(chunk))));
  const [, code] = await build(first, {
    banner: { js: `${BANNER}\nvar thisChunk = exports;` },
    define: { CHUNKS: JSON.stringify(index) },
  });
  fs.writeFileSync(path.join(root, 'dist', 'chunks.js'), text);
  fs.writeFileSync(path.join(root, 'dist', 'proxywide.js'), code);
  return modules;
}

module.exports = { writeChunks };
