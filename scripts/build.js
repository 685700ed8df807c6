'use strict';
// Builds dist/: one file with all the code, a stub for each entry point, and the type declarations.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');

const root = path.join(__dirname, '..');
const dist = path.join(root, 'dist');

// In an ES module bundle there is no `require` for Node's own modules, which we and our dependencies need.
const BANNER = `'use strict';
try { require('node:events'); } catch { globalThis.require = process.getBuiltinModule; }`;

function write(name, text, mode) {
  fs.mkdirSync(path.dirname(path.join(dist, name)), { recursive: true });
  fs.writeFileSync(path.join(dist, name), text, { mode });
}

/** One assignment per name, which is the form from which Node derives named ESM imports. */
function writeStub(entry) {
  const entryPoints = [path.join(root, 'src', `${entry}.ts`)];
  const { metafile } = esbuild.buildSync({
    entryPoints,
    format: 'esm',
    write: false,
    metafile: true,
    outdir: dist,
    logLevel: 'error',
  });
  const assignments = Object.values(metafile.outputs)[0].exports.map(
    (name) => `exports.${name} = entry.${name};\n`,
  );
  write(
    `${entry}.js`,
    `'use strict';\nconst entry = require('./proxywide.js').entries['${entry}']();\n${assignments.join('')}`,
  );
}

/** Keeps the declarations that the entry points lead to. */
function writeTypes(entries) {
  const all = fs.mkdtempSync(path.join(dist, 'types-'));
  const tsc = require.resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck', '--outDir', all], {
    cwd: root,
    stdio: 'inherit',
  });
  const wanted = new Set(entries);
  for (const name of wanted) {
    const text = fs.readFileSync(path.join(all, `${name}.d.ts`), 'utf8');
    write(`${name}.d.ts`, text);
    for (const [, relative] of text.matchAll(/from '(\.[^']+)'/g))
      wanted.add(path.join(path.dirname(name), relative));
  }
  fs.rmSync(all, { recursive: true });
}

fs.rmSync(dist, { recursive: true, force: true });
esbuild.buildSync({
  entryPoints: [path.join(root, 'src/entries.ts')],
  outfile: path.join(dist, 'proxywide.js'),
  bundle: true,
  platform: 'node',
  target: 'node20.18',
  packages: 'external',
  banner: { js: BANNER },
  absWorkingDir: root,
});
const entries = ['index', 'global-agent', 'socks'];
entries.forEach(writeStub);
write('global-agent-bootstrap.js', "'use strict';\nrequire('./global-agent.js').bootstrap();\n");
write('global-agent-bootstrap.d.ts', 'export {};\n');
write(
  'cli.js',
  "#!/usr/bin/env node\n'use strict';\n" +
    "require('./proxywide.js').entries.cli().main(process.argv.slice(2), require('../package.json').version);\n",
  0o755,
);
if (!process.argv.includes('--no-types')) writeTypes(entries);
