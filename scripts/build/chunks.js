'use strict';
// Node takes about 0.3 ms to open a file and 1 ms to parse 25 KiB of it, so neither a file for each module
// nor one for all starts fast. The source is cut where it says `require`: a chunk is such a module, with
// whatever it imports that no earlier chunk holds. A chunk runs as one piece when it is loaded, since a wrapper
// for each module would cost as much to compile as the module's own code. src/entries/loader.ts loads them.
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');
const LAYERS = require('../layers');
const { compiledAtOnce } = require('./eager');
const { BANNER, bundle, withShortNames } = require('./options');
const { inlinePacEngine } = require('./pac-engine');
const { writeRegister } = require('./register');

/** The chunks on the path of a first request, in the order in which they are needed. The first is the first stage. */
const FIRST = {
  proxywide: ['entries/loader', 'entries/register'],
  preload: ['settings/preload'],
  hooks: ['bootstrap'],
  pools: ['sockets/agents/pools'],
  // Node's undici loads `worker_threads`.
  'hooks-children-patches': ['hooks/children/patches'],
  undici: ['hooks/undici/undici-router'],
  tunnel: ['sockets/route'],
  'undici-sockets': ['sockets/agents/undici-sockets', 'hooks/undici/connect-timeout'],
  forward: ['sockets/forwarded'],
  // HTTP and SOCKS logins share these three, and neither should load the other's code and packages.
  secrets: ['settings/secrets'],
  'ask-secret': ['proxy/auth/secret'],
  lockout: ['proxy/auth/lockout'],
  socks: ['proxy/socks/client', 'proxy/socks/server'],
};

/** The modules that are loaded from outside, besides the first stage. */
const ENTRIES = ['index', 'global-agent', 'socks', 'cli'].map((name) => `src/entries/${name}.ts`);

/** The file that a module means by a relative path. */
const resolve = (from, written) => path.posix.join(path.posix.dirname(from), `${written}.ts`);

/** Every module that the entry points lead to: its own imports, the names that it takes from each, and its exports. */
function readModules(root) {
  const common = { absWorkingDir: root, write: false, metafile: true, outdir: 'dist', logLevel: 'error' };
  const { inputs } = esbuild.buildSync({
    ...common,
    entryPoints: [...ENTRIES, ...FIRST.proxywide.map((name) => `src/${name}.ts`)],
    bundle: true,
    packages: 'external',
    external: ['./chunks.js'],
    platform: 'node',
  }).metafile;
  const { metafile, outputFiles } = esbuild.buildSync({
    ...common,
    entryPoints: Object.keys(inputs),
    format: 'esm',
  });
  return new Map(
    Object.entries(metafile.outputs).map(([output, { entryPoint, exports }]) => {
      const { text } = outputFiles.find((file) => file.path === path.join(root, output));
      const takes = [...text.matchAll(/^(?:import|export) \{([^}]*)\} from "(\.[^"]+)"/gm)].flatMap(
        ([, list, from]) =>
          list
            .split(',')
            .map((item) => ({ file: resolve(entryPoint, from), name: item.trim().split(' ')[0] })),
      );
      return [
        entryPoint,
        { exports, takes, imports: inputs[entryPoint].imports.filter(({ external }) => !external) },
      ];
    }),
  );
}

/** The modules at which the source is cut. */
function requiredModules(modules) {
  const edges = [...modules.values()].flatMap(({ imports }) => imports);
  return [...edges.filter(({ kind }) => kind === 'require-call').map((edge) => edge.path), ...ENTRIES];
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
  const reach = (file, seen = new Set()) => {
    for (const edge of modules.get(file).imports)
      if (edge.kind === 'import-statement' && !seen.has(edge.path)) reach(edge.path, seen.add(edge.path));
    return seen.size;
  };
  const depth = (file) => LAYERS.indexOf(file.split('/')[1]);
  for (const file of requiredModules(modules).sort((a, b) => depth(b) - depth(a) || reach(a) - reach(b)))
    claim(file, file.slice('src/'.length, -'.ts'.length).replaceAll('/', '-'));
  return owners;
}

/** The expression by which code of `chunk` gets a module's exports. They are among those of the module's chunk. */
function exportsOf(file, chunk, owners) {
  const owner = owners.get(file);
  return owner === chunk ? 'thisChunk' : `thisChunk.load('${owner}')`;
}

/** The names of a module that the chunks which pass `test` import. */
function namesTaken(file, modules, owners, test) {
  const takes = [...modules].flatMap(([from, { takes }]) => (test(owners.get(from)) ? takes : []));
  return [...new Set(takes.filter((taken) => taken.file === file).map(({ name }) => name))];
}

/** Turns each `require` of a module, and each import from another chunk, into a look-up in its chunk's exports. */
function linker(chunk, modules, owners) {
  const setup = (build) => {
    const fileOf = (importer, written) =>
      resolve(path.relative(build.initialOptions.absWorkingDir, importer).replaceAll(path.sep, '/'), written);
    build.onResolve({ filter: /^\.\/chunks\.js$/ }, () => ({ external: true }));
    build.onResolve({ filter: /^\./ }, ({ path: written, importer }) => {
      const file = fileOf(importer, written);
      return (owners.get(file) ?? chunk) === chunk ? undefined : { path: file, namespace: 'foreign' };
    });
    build.onLoad({ filter: /./, namespace: 'foreign' }, ({ path: file }) => {
      const names = namesTaken(file, modules, owners, (other) => other === chunk);
      return { contents: `export const { ${names} } = ${exportsOf(file, chunk, owners)};` };
    });
    build.onLoad({ filter: /\.ts$/, namespace: 'file' }, ({ path: importer }) => ({
      loader: 'ts',
      contents: fs
        .readFileSync(importer, 'utf8')
        .replace(/^(?!\s*\*).*/gm, (line) =>
          line.replace(/require\('(\.[^']+)(?<!\.js)'\)/g, (_, written) =>
            exportsOf(fileOf(importer, written), chunk, owners),
          ),
        ),
    }));
  };
  return { name: 'linker', setup };
}

/** A chunk's entry point. It exports all of each module that is required, and the names that other chunks import. */
function entryOf(chunk, modules, owners) {
  const required = [...requiredModules(modules), 'src/entries/register.ts'];
  const lines = [...modules]
    .filter(([file]) => owners.get(file) === chunk)
    .flatMap(([file, { exports }]) =>
      (required.includes(file) ? exports : namesTaken(file, modules, owners, (other) => other !== chunk))
        // If two modules of a chunk export one name, this fails to compile.
        .map((name) => `import { ${name} } from './${file}'; thisChunk.${name} = ${name};`),
    );
  if (chunk === 'proxywide')
    lines.push(
      "import { startLoader } from './src/entries/loader.ts'; startLoader(thisChunk, module, module.filename);",
    );
  return lines.join('\n');
}

const isOfCli = (chunk) => /^(entries-)?cli/.test(chunk);

/** The command's file. It holds its own chunks, which a program need neither read nor bundle. */
function commandOf(functions) {
  return `#!/usr/bin/env node
'use strict';${functions}
const loaded = new Map();
function load(name) {
  if (!Object.hasOwn(exports, name)) return require('./proxywide.js').load(name);
  if (!loaded.has(name)) {
    const chunk = { load };
    exports[name](chunk);
    loaded.set(name, chunk);
  }
  return loaded.get(name);
}
load('entries-cli').main(process.argv.slice(2), require('../package.json').version);
`;
}

/**
 * Writes each `require` of undici as a choice, which every bundler but Rollup follows. Rollup would move undici's lazy
 * `require('node:sqlite')` to the top of the bundle, where it ends the program on Node 20.
 */
function hiddenFromRollup(code) {
  return code.replace(/require\(\s*"(undici\/[\w/]+)"\)/g, 'require(thisChunk.load?"$1":"$1.js")');
}

/** Writes the first chunk to proxywide.js, and the others as functions of chunks.js or cli.js. Returns every module. */
async function writeChunks(root) {
  const modules = readModules(root);
  const owners = assignChunks(modules);
  const chunks = [...new Set(owners.values())];
  const build = async (chunk) => {
    const code = await bundle({
      stdin: { contents: entryOf(chunk, modules, owners), resolveDir: root },
      absWorkingDir: root,
      plugins: [inlinePacEngine(root), linker(chunk, modules, owners)],
    });
    const head = chunk === 'proxywide' ? `${BANNER}var thisChunk = exports;` : "'use strict';";
    const short = await withShortNames(head + code);
    return chunk in FIRST && chunk !== 'proxywide' ? compiledAtOnce(short) : short;
  };
  const [first, ...later] = await Promise.all(chunks.map(build));
  const functionsOf = (forCli) =>
    later
      .map((code, at) => [chunks[at + 1], code])
      .filter(([chunk]) => isOfCli(chunk) === forCli)
      .map(([chunk, code]) => `\nexports['${chunk}'] = function (thisChunk) {${code}}; // end`)
      .join('');
  const text = hiddenFromRollup(functionsOf(false));
  if (Buffer.byteLength(text) !== text.length) throw new Error('The loader reads the chunks as ASCII');
  if (chunks.some((chunk) => isOfCli(chunk) && text.includes(`"${chunk}"`)))
    throw new Error('The library needs a chunk of the command');
  fs.writeFileSync(path.join(root, 'dist', 'chunks.js'), `'use strict';${text}\n`);
  fs.writeFileSync(path.join(root, 'dist', 'proxywide.js'), compiledAtOnce(first));
  await writeRegister(root, first);
  fs.writeFileSync(path.join(root, 'dist', 'cli.js'), commandOf(functionsOf(true)), { mode: 0o755 });
  return modules;
}

module.exports = { writeChunks };
