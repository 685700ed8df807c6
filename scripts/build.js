'use strict';
// Builds dist/, from the package's root: a file for each entry point and each feature, and the type declarations.
const fs = require('node:fs');
const path = require('node:path');
const { brotliCompressSync, constants } = require('node:zlib');
const commonjs = require('@rollup/plugin-commonjs');
const { nodeResolve } = require('@rollup/plugin-node-resolve');
const esbuild = require('esbuild');
const { rollup } = require('rollup');
const ts = require('typescript');

/** Every other package is built in, so that an unpacked tarball can log in and read a PAC script. */
const EXTERNAL = [...Object.keys(require('../package.json').dependencies), 'proxywide'];
const PUBLIC = ['index', 'socks', 'global-agent', 'global-agent-bootstrap'];
const ONE_FILE = { bundle: true, write: false, platform: 'node', target: 'node20.18' };

/** A file gets the modules that match and what they import, unless one above has them. So none imports a later one. */
const FEATURES = {
  'first-stage': /^entries\/first-stage/,
  'node-options': /^settings\/preload/,
  core: /^(bootstrap|common\/packages|hooks\/(http\/|undici\/|children\/patches)|sockets\/agents\/(pools|undici-sockets))/,
  tunnel: /^(sockets\/route\.|routing\/(?!pac|system))/,
  settings: /^(common\/|settings\/(?!trust|system|npm)|cli\/(output|run\/messages))/,
  credentials: /^proxy\/auth\/(secret|lockout|guard|system-login)/,
  trust: /^settings\/trust/,
  forward: /^(sockets\/forwarded|proxy\/http1\/)/,
  logins: /^proxy\/(?!relay|socks|forward\/takeover)/,
  'socks-protocol': /^proxy\/socks\//,
  relay: /^(proxy\/relay|cli\/(run\/private-)?relay)/,
  system: /^(settings\/|routing\/(system|pac\/download)|cli\/run\/bundles)/,
  pac: /^routing\//,
  children: /^hooks\/(children\/|under-run)/,
  compat: /^(hooks|internals(?!\/undici-files))\//,
  clients: /^(sockets|proxy)\/(?!socks|.*dispatcher)/,
  dispatcher: /^(sockets\/.*dispatcher|internals\/undici-files)/,
  doctor: /^cli\/(doctor|explain|traps)/,
  cli: /^(cli\/|entries\/cli)/,
};

/** Rollup's `import()` of a module: a name in this file, or another file and perhaps a name in that. */
const LINKED_IMPORT =
  /Promise\.resolve\(\)\.then\(\(\) => ([\w$]+|require\(.*?\))\)(?:\.then\(n => n(\S+?)\))?/g;

const fileOf = new Map();

function assignFiles() {
  const claim = (id, file) => {
    if (fileOf.has(id) || this.getModuleInfo(id).isExternal) return;
    fileOf.set(id, file);
    for (const imported of this.getModuleInfo(id).importedIds) claim(imported, file);
  };
  for (const [file, rule] of Object.entries(FEATURES))
    for (const id of this.getModuleIds())
      if (rule.test(path.relative('src', id).replaceAll(path.sep, '/'))) claim(id, file);
}

/** The PAC engine with QuickJS, as one string: its worker could not load a file that a user's bundler has merged. */
function engineSource() {
  // Emscripten's glue asks for `fs` if it sees a process. The engine has no `require`.
  const define = { 'globalThis.process': 'undefined' };
  const script = { format: 'iife', globalName: 'engine', charset: 'utf8', minifyWhitespace: true };
  const options = { ...ONE_FILE, ...script, define };
  const { outputFiles } = esbuild.buildSync({ ...options, entryPoints: ['src/routing/pac/engine/main.ts'] });
  const quickly = { params: { [constants.BROTLI_PARAM_QUALITY]: 9 } };
  return `export const packedEngine = () => '${brotliCompressSync(outputFiles[0].contents, quickly).toString('base64')}';`;
}

/** Rollup splits the code at `import()`, so each lazy `require` is one until the files are linked. */
function transform(source, id) {
  if (!id.endsWith('.ts')) return null;
  const code = id.endsWith('engine-source.ts') ? engineSource() : source;
  return ts.transpile(code, { target: 'es2023' }).replace(/(?<!`.*)\brequire(?=\('\.)/g, 'import');
}

function forAnyProgram(linked) {
  // An ES module bundle has no `require` for Node's modules. One inside a string is left.
  const code = linked
    .replace(/\brequire(?=\("node:)|(?<!["`].*)\brequire(?=\('node:)/g, 'getBuiltinModule')
    .replace(/["']use strict["'];/, '$&\n\nconst { getBuiltinModule } = process;');
  // This line of js-md4 throws where `Object.prototype` is frozen, and we do not need it.
  return code.replace('Md4.prototype.toString = Md4.prototype.hex;', '');
}

function renderChunk(linked, { isEntry, name }, _, { chunks }) {
  const code = forAnyProgram(linked.replace(LINKED_IMPORT, '$1$2'))
    // V8 reads ASCII fastest.
    .replace(/[^\0-~]/g, (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, '0')}`)
    // A user's Rollup skips this form. It would hoist undici's `require('node:sqlite')`, which Node 20 lacks.
    .replace(/require\('(undici\/[\w/]+)'\)/g, "require(process.pid ? '$1' : '$1.js')");
  if (!isEntry) return code;
  // An entry point takes the features from the first stage, which holds their bytes.
  const features = Object.keys(chunks).flatMap((file) => (chunks[file].isEntry ? [] : `./${file}`));
  const held = name === 'first-stage' ? 'requireHeld' : "require('./first-stage.js').requireHeld";
  const heldOrPlain = (call, id) => (features.includes(id) ? `(${held}('${id}') ?? ${call})` : call);
  return code.replace(/require\('(.*?)'\)/g, heldOrPlain).replace('FEATURE_FILES', JSON.stringify(features));
}

async function writeFeatures() {
  const resolver = nodeResolve({ extensions: ['.ts', '.js'], exportConditions: ['node'] });
  const bundle = await rollup({
    input: [...PUBLIC, 'first-stage', 'cli'].map((name) => `src/entries/${name}.ts`),
    external: (id) => EXTERNAL.includes(id.split('/')[0]),
    plugins: [{ name: 'proxywide', transform, buildEnd: assignFiles, renderChunk }, resolver, commonjs()],
    preserveEntrySignatures: 'allow-extension',
  });
  const style = { format: 'cjs', generatedCode: { preset: 'es2015', symbols: false }, freeze: false };
  const files = { dir: 'dist', chunkFileNames: '[name].js', manualChunks: (id) => fileOf.get(id) };
  await bundle.write({ ...style, ...files, dynamicImportInCjs: false, hoistTransitiveImports: false });
  fs.chmodSync('dist/cli.js', 0o755);
}

/** Lite is one file of its own, since a user's bundler would follow each `require` of the others. */
async function writeLite() {
  const standIns = { path: path.resolve('src/entries/lite-stand-ins.ts') };
  const setup = (build) => {
    build.onResolve({ filter: /\/(pac\/resolver|npm\/npm-settings)$|^\.\/system$/ }, () => standIns);
    // The main file of `debug` would bring its browser half along.
    build.onResolve({ filter: /^debug$/ }, () => ({ path: 'debug/src/node.js', external: true }));
    // Without semver's 20 KB, a doubtful release of Node counts as untested, and no peer's version is warned of.
    build.onResolve({ filter: /^semver\// }, () => ({ path: 'semver', namespace: 'left-out' }));
    build.onLoad({ filter: /^semver$/ }, () => ({ contents: 'module.exports = () => false;' }));
  };
  const options = { ...ONE_FILE, external: EXTERNAL, plugins: [{ name: 'lite', setup }] };
  const { outputFiles } = await esbuild.build({ ...options, entryPoints: ['src/entries/lite.ts'] });
  // esbuild's helper would also export whatever a program has put on `Object.prototype`.
  const code = outputFiles[0].text.replace('for (var name in all)', 'for (var name of Object.keys(all))');
  fs.writeFileSync('dist/lite.js', forAnyProgram(code));
}

/** Writes the declarations that the public entry points lead to. */
function writeTypes() {
  const { options } = ts.parseJsonConfigFileContent(require('../tsconfig.json'), ts.sys, '.');
  const wanted = new Set([...PUBLIC, 'lite'].map((name) => path.resolve(`src/entries/${name}.ts`)));
  const program = ts.createProgram([...wanted], options);
  for (const file of wanted)
    program.emit(program.getSourceFile(file), (output, text) => {
      ts.sys.writeFile(output, text);
      for (const { fileName } of ts.preProcessFile(text).importedFiles)
        if (fileName.startsWith('.')) wanted.add(path.resolve(file, '..', `${fileName}.ts`));
    });
}

fs.rmSync('dist', { recursive: true, force: true });
fs.mkdirSync('dist');
Promise.all([writeFeatures(), writeLite()]).then(() => process.argv.includes('--no-types') || writeTypes());
