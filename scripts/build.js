'use strict';
// Builds dist/: a file for each entry point and each feature, and the type declarations.
const fs = require('node:fs');
const path = require('node:path');
const { brotliCompressSync, constants } = require('node:zlib');
const commonjs = require('@rollup/plugin-commonjs');
const { nodeResolve } = require('@rollup/plugin-node-resolve');
const esbuild = require('esbuild');
const { rollup } = require('rollup');
const ts = require('typescript');
const { dependencies } = require('../package.json');

/** Every other package is built in, so that an unpacked tarball can log in and read a PAC script. */
const EXTERNAL = [...Object.keys(dependencies), 'proxywide'];
const LICENSES = [
  '@exodus/bytes/LICENSE',
  'ini/LICENSE',
  'js-md4/LICENSE.txt',
  '@jitl/quickjs-singlefile-cjs-release-sync/LICENSE',
];
const PUBLIC = ['index', 'socks', 'global-agent', 'global-agent-bootstrap'];

/** A file gets the modules that match and what they import, unless one above has them. So none imports a later one. */
const FEATURES = {
  'first-stage': /^(entries\/first-stage|settings\/preload)/,
  core: /^(bootstrap|hooks\/(http\/|undici\/|children\/patches)|sockets\/agents\/(pools|undici-sockets))/,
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

const fileOf = new Map();

function assignFiles() {
  const claim = (id, name) => {
    if (fileOf.has(id) || this.getModuleInfo(id).isExternal) return;
    fileOf.set(id, name);
    for (const imported of this.getModuleInfo(id).importedIds) claim(imported, name);
  };
  for (const [name, rule] of Object.entries(FEATURES))
    for (const id of this.getModuleIds())
      if (rule.test(path.relative('src', id).replaceAll(path.sep, '/'))) claim(id, name);
}

/** The PAC engine with QuickJS, as one string: its worker could not load a file that a user's bundler has merged. */
function engineSource() {
  const [{ contents }] = esbuild.buildSync({
    ...{ entryPoints: ['src/routing/pac/engine/main.ts'], bundle: true, write: false, platform: 'node' },
    ...{ format: 'iife', globalName: 'engine', charset: 'utf8', minifyWhitespace: true },
    // Emscripten's glue asks for `fs` if it sees a process. The engine has no `require`.
    define: { 'globalThis.process': 'undefined' },
  }).outputFiles;
  const packed = brotliCompressSync(contents, { params: { [constants.BROTLI_PARAM_QUALITY]: 9 } });
  return `export function packedEngine() { return '${packed.toString('base64')}'; }`;
}

/** An ES module bundle has no `require` for Node's own modules. One inside a string is left. */
const withoutRequire = (code) =>
  code
    .replace(/\brequire(?=\("node:)|(?<!["`].*)\brequire(?=\('node:)/g, 'getBuiltinModule')
    .replace(/["']use strict["'];/, '$&\n\nconst { getBuiltinModule } = process;');

const plugin = {
  name: 'proxywide',
  resolveId: (id) => (EXTERNAL.includes(id.split('/')[0]) ? false : null),
  load: (id) => (id.endsWith('engine-source.ts') ? engineSource() : null),
  // Rollup splits the code at `import()`. So each lazy `require` is one until the files are linked.
  transform: (code, id) =>
    !id.endsWith('.ts')
      ? null
      : ts
          .transpile(code, { target: 'es2023', module: 'preserve', newLine: 'lf' })
          .replace(/(?<!`.*)\brequire(?=\('\.)/g, 'import'),
  buildEnd: assignFiles,
  renderChunk(linked, { isEntry, name }, _, { chunks }) {
    const code = withoutRequire(linked)
      .replace(
        /Promise\.resolve\(\)\.then\(\(\) => ([\w$]+|require\('.*?'\))\)(?:\.then\(n => n(\.[\w$]+)\))?/g,
        '$1$2',
      )
      .replace('proxywide/package.json', '../package.json')
      // Rollup, as a user's bundler, would hoist undici's `require('node:sqlite')`, which Node 20 lacks. It skips this form.
      .replace(/require\('(undici\/[\w/]+)'\)/g, "require(process.pid ? '$1' : '$1.js')");
    if (!isEntry) return code;
    const features = Object.values(chunks).flatMap((chunk) => (chunk.isEntry ? [] : `./${chunk.fileName}`));
    const held = name === 'first-stage' ? 'requireHeld' : "require('./first-stage.js').requireHeld";
    return code
      .replace(/require\('(.*?)'\)/g, (call, id) =>
        features.includes(id) ? `(${held}('${id}') ?? ${call})` : call,
      )
      .replace(/(?<=of )FEATURE_FILES/, JSON.stringify(features));
  },
};

async function writeFeatures() {
  const input = [...PUBLIC, 'first-stage', 'cli'].map((name) => `src/entries/${name}.ts`);
  const resolver = nodeResolve({ extensions: ['.ts', '.js'], exportConditions: ['node'] });
  const plugins = [plugin, resolver, commonjs()];
  const bundle = await rollup({ input, plugins, preserveEntrySignatures: 'allow-extension' });
  await bundle.write({
    ...{ dir: 'dist', format: 'cjs', generatedCode: { preset: 'es2015', symbols: false }, freeze: false },
    ...{ dynamicImportInCjs: false, hoistTransitiveImports: false, chunkFileNames: '[name].js' },
    manualChunks: (id) => fileOf.get(id),
  });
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
  const { outputFiles } = await esbuild.build({
    ...{ entryPoints: ['src/entries/lite.ts'], bundle: true, write: false, external: EXTERNAL },
    ...{ platform: 'node', target: 'node20.18', plugins: [{ name: 'lite', setup }] },
  });
  // esbuild's helper would also export whatever a program has put on `Object.prototype`.
  const code = outputFiles[0].text.replace('for (var name in all)', 'for (var name of Object.keys(all))');
  fs.writeFileSync('dist/lite.js', withoutRequire(code));
}

/** Writes the declarations that the public entry points lead to. */
function writeTypes() {
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, '.');
  const program = ts.createProgram(fileNames, {
    ...options,
    emitDeclarationOnly: true,
    outDir: 'dist/types',
  });
  const wanted = new Set([...PUBLIC, 'lite'].map((name) => path.join('src/entries', `${name}.ts`)));
  for (const file of wanted)
    program.emit(program.getSourceFile(file), (output, text) => {
      ts.sys.writeFile(output, text);
      for (const [, id] of text.matchAll(/(?:from |import\()['"](\.[^'"]+)/g))
        wanted.add(path.join(file, '..', `${id}.ts`));
    });
}

process.chdir(path.join(__dirname, '..'));
// The tests need no declarations, so those that are there stay.
const withTypes = !process.argv.includes('--no-types');
fs.mkdirSync('dist', { recursive: true });
for (const name of fs.readdirSync('dist'))
  if (withTypes || name !== 'types') fs.rmSync(`dist/${name}`, { recursive: true });
const licenses = LICENSES.map((file) => `${file}\n\n${fs.readFileSync(`node_modules/${file}`)}`);
fs.writeFileSync('dist/LICENSES.txt', licenses.join('\n\n'));
Promise.all([writeFeatures(), writeLite()]).then(() => withTypes && writeTypes());
