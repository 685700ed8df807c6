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
const LEFT_OUT_OF_LITE = /\/(pac\/resolver|npm\/npm-settings|under-run)$|^\.\/(system|start)$|^@exodus/;

/** A file gets the modules that match and what they import, unless one above has them. So none imports a later one. */
const FEATURES = {
  'first-stage': /^entries\/first-stage/,
  'node-options': /^settings\/preload/,
  core: /^(bootstrap|common\/quiescence)/,
  tunnel: /^sockets\/route\./,
  settings: /^(common\/|settings\/(?!trust\/[^r]|system|npm)|routing\/(conn|socket)|cli\/output)/,
  credentials: /^proxy\/auth\/(secret|lockout|system-login)/,
  trust: /^settings\/trust/,
  forward: /^(sockets\/forwarded|proxy\/http1\/)/,
  logins: /^proxy\/(auth|tunnel)\//,
  'socks-protocol': /^proxy\/socks\//,
  children: /^hooks\/(children\/|under-run)/,
  compat: /^(hooks\/|internals\/(?!undici-files)|routing\/explain)/,
  clients: /^(sockets\/(?!socks|.*dispatcher)|proxy\/forward\/)/,
  relay: /^(proxy\/|cli\/relay)/,
  system: /^(settings\/|routing\/(system|pac\/download)|cli\/run\/bundles)/,
  pac: /^routing\//,
  dispatcher: /^(sockets\/.*dispatcher|internals\/)/,
  doctor: /^cli\/(doctor|explain)/,
  cli: /^(cli\/|entries\/cli)/,
};

/** Rollup's `import()` of a module: a name in this file, or another file and perhaps a name in that. */
const LINKED_IMPORT =
  /Promise\.resolve\(\)\.then\(\(\) => ([\w$]+|require\(.*?\))\)(?:\.then\(n => n(\S+?)\))?/g;

const fileOf = new Map();
const compiled = {};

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
  const options = { ...script, define, bundle: true, write: false, platform: 'node', target: 'node20.18' };
  const { outputFiles } = esbuild.buildSync({ ...options, entryPoints: ['src/routing/pac/engine/main.ts'] });
  const quickly = { params: { [constants.BROTLI_PARAM_QUALITY]: 9 } };
  return `'${brotliCompressSync(outputFiles[0].contents, quickly).toString('base64')}'`;
}

/** Rollup splits the code at `import()`, so each lazy `require` is one until the files are linked. */
function transform(source, id) {
  if (!id.endsWith('.ts')) return null;
  compiled[id] ??= ts.transpile(source, { target: 'es2023' }).replace('__PACKED_ENGINE__', engineSource);
  return compiled[id].replace(/(?<!`.*)\brequire(?=\('\.)/g, 'import');
}

const renderChunk = (code) =>
  code
    .replace(LINKED_IMPORT, '$1$2')
    // A user's ES module bundle has no `require` for Node's modules. One inside a string is left.
    .replace(/(?<!["`].*)\brequire(?=\('node:)/g, 'getBuiltinModule')
    .replace("'use strict';", '$&\n\nconst { getBuiltinModule } = process;')
    // A user's Rollup skips this form. It would hoist undici's `require('node:sqlite')`, which Node 20 lacks.
    .replace(/require\('(undici\/[\w/.]+)'\)/g, "require(process.pid ? '$1' : '$1.js')")
    // This line of js-md4 throws where `Object.prototype` is frozen, and we do not need it.
    .replace('Md4.prototype.toString = Md4.prototype.hex;', '')
    // The first stage reads the files as ASCII, which is fastest.
    .replace(/[^\0-~]/g, (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** An entry point takes the features from the first stage, which holds their bytes. */
function takeHeldFiles(code, { isEntry, name }, _, { chunks }) {
  if (!isEntry) return null;
  const features = Object.keys(chunks).flatMap((file) => (chunks[file].isEntry ? [] : `./${file}`));
  const held = name === 'first-stage' ? 'requireHeld' : "require('./first-stage.js').requireHeld";
  const heldOrPlain = (call, id) => (features.includes(id) ? `(${held}('${id}') ?? ${call})` : call);
  return code.replace(/require\('(.*?)'\)/g, heldOrPlain).replace('__FEATURES__', JSON.stringify(features));
}

async function write(entries, plugin, files) {
  const resolver = nodeResolve({ extensions: ['.ts', '.js'], exportConditions: ['node'] });
  const bundle = await rollup({
    input: entries.map((name) => `src/entries/${name}.ts`),
    external: (id) => EXTERNAL.includes(id.split('/')[0]),
    plugins: [{ name: 'typescript', transform, renderChunk }, plugin, resolver, commonjs()],
    preserveEntrySignatures: 'allow-extension',
  });
  const style = { format: 'cjs', generatedCode: { preset: 'es2015', symbols: false }, freeze: false };
  const linking = { dynamicImportInCjs: false, hoistTransitiveImports: false };
  await bundle.write({ dir: 'dist', chunkFileNames: '[name].js', ...style, ...linking, ...files });
}

/** Lite is one file of its own, since a user's bundler would follow each `require` of the others. */
const lite = {
  name: 'lite',
  resolveId: (id) => (LEFT_OUT_OF_LITE.test(id) ? path.resolve('src/entries/lite-stand-ins.ts') : null),
  renderChunk: (code) =>
    code
      // The main file of `debug` would bring its browser half along.
      .replace("require('debug')", "require('debug/src/node.js')")
      // Without semver's 20 KB, a doubtful release of Node counts as untested, and no peer's version is warned of.
      .replace(/require\('semver.*?'\)/g, '() => false'),
};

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

async function main() {
  fs.rmSync('dist', { recursive: true, force: true });
  const features = { name: 'features', buildEnd: assignFiles, renderChunk: takeHeldFiles };
  await write([...PUBLIC, 'first-stage', 'cli'], features, { manualChunks: (id) => fileOf.get(id) });
  await write(['lite'], lite, { inlineDynamicImports: true });
  fs.chmodSync('dist/cli.js', 0o755);
  if (!process.argv.includes('--no-types')) writeTypes();
}

main();
