'use strict';
// Node takes about 0.3 ms to open a file and 1 ms to parse 25 KiB of it, so neither a file for each module
// nor one for all starts fast. The source is cut where it says `require`: a chunk is such a module, with
// whatever it imports that no earlier chunk holds.
const path = require('node:path');
const esbuild = require('esbuild');
const { BANNER, writeBundle } = require('./options');
const { inlinePacEngine } = require('./pac-engine');

/**
 * The chunks on the path of a first request, in the order in which they are needed. The first holds all that a
 * direct request needs, so that one works also when the package's files have gone or the file system is mocked.
 */
const FIRST = {
  proxywide: [
    'entries/all',
    'entries/register',
    'entries/index',
    'hooks/install',
    'hooks/connect',
    'hooks/interceptor',
    'hooks/http/install',
    'hooks/http/agent-router',
    'hooks/undici/undici-router',
    'hooks/undici/escapes',
  ],
  tunnel: ['sockets/route'],
  forward: ['sockets/forwarded'],
};

/** Every module that the entry points lead to, with its own imports and the names that it exports. */
function readModules(root) {
  const common = { absWorkingDir: root, write: false, metafile: true, outdir: 'dist', logLevel: 'error' };
  const { inputs } = esbuild.buildSync({
    ...common,
    entryPoints: ['src/entries/all.ts'],
    bundle: true,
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
  for (const file of required.sort((a, b) => reach(a) - reach(b)))
    claim(file, file.slice('src/'.length, -'.ts'.length).replaceAll('/', '-'));
  return owners;
}

const fileOf = (chunk) => (chunk === 'proxywide' ? 'proxywide.js' : `part-${chunk}.js`);

/** Stands in for each module of another chunk. */
function foreignModules(chunk, modules, owners) {
  const setup = (build) => {
    build.onResolve({ filter: /^\./ }, ({ path: written, importer, namespace }) => {
      if (namespace === 'foreign') return { external: true };
      const from = path.relative(build.initialOptions.absWorkingDir, importer).replaceAll(path.sep, '/');
      const file = path.posix.join(path.posix.dirname(from), `${written}.ts`);
      return owners.has(file) && owners.get(file) !== chunk
        ? { path: file, namespace: 'foreign' }
        : undefined;
    });
    build.onLoad({ filter: /./, namespace: 'foreign' }, ({ path: file }) => ({
      contents: `export const { ${modules.get(file).exports} } = require('./${fileOf(owners.get(file))}')['${file}']();`,
    }));
  };
  return { name: 'foreign', setup };
}

/** Writes the chunks. Each exports a loader for those of its modules that others use. Returns every module. */
async function writeChunks(root) {
  const modules = readModules(root);
  const owners = assignChunks(modules);
  const shared = new Set(
    [...modules].flatMap(([file, { imports }]) =>
      imports.map((edge) => edge.path).filter((other) => owners.get(other) !== owners.get(file)),
    ),
  );
  const write = (chunk) => {
    const lines = [...shared]
      .filter((file) => owners.get(file) === chunk)
      .map((file) => `exports['${file}'] = () => require('./${file}');`);
    if (chunk === 'proxywide') lines.push("exports.entries = require('./src/entries/all.ts').entries;");
    return writeBundle({
      stdin: { contents: lines.join('\n'), resolveDir: root },
      outfile: path.join(root, 'dist', fileOf(chunk)),
      absWorkingDir: root,
      banner: { js: chunk === 'proxywide' ? BANNER : "'use strict';" },
      plugins: [foreignModules(chunk, modules, owners), inlinePacEngine(root)],
    });
  };
  await Promise.all([...new Set(owners.values())].map(write));
  return modules;
}

module.exports = { writeChunks };
