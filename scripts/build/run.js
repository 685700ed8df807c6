'use strict';
// Builds dist/: the code in chunks, a stub for each entry point, and the type declarations.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { writeChunks } = require('./chunks');
const { writeLite } = require('./lite');

const root = path.join(__dirname, '..', '..');
const dist = path.join(root, 'dist');
const ENTRIES = ['index', 'global-agent', 'socks'];
const TYPED = [...ENTRIES, 'lite'];

function write(name, text) {
  fs.mkdirSync(path.dirname(path.join(dist, name)), { recursive: true });
  fs.writeFileSync(path.join(dist, name), text);
}

/** One assignment per name, which is the form from which Node derives named ESM imports. */
function writeStub(entry, names) {
  const assignments = names.map((name) => `exports.${name} = entry.${name};\n`);
  write(
    `${entry}.js`,
    `'use strict';\nconst entry = require('./proxywide.js').load('entries-${entry}');\n${assignments.join('')}`,
  );
}

/** Keeps the declarations that the entry points lead to. */
function writeTypes() {
  const all = fs.mkdtempSync(path.join(dist, 'types-'));
  const tsc = require.resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck', '--outDir', all], {
    cwd: root,
    stdio: 'inherit',
  });
  const wanted = new Set(TYPED.map((entry) => path.join('entries', entry)));
  for (const name of wanted) {
    const text = fs.readFileSync(path.join(all, `${name}.d.ts`), 'utf8');
    write(`${name}.d.ts`, text);
    for (const [, relative] of text.matchAll(/(?:from |import\()['"](\.[^'"]+)/g))
      wanted.add(path.join(path.dirname(name), relative));
  }
  for (const entry of TYPED) write(`${entry}.d.ts`, `export * from './entries/${entry}';\n`);
  fs.rmSync(all, { recursive: true });
}

async function main() {
  // The tests need no declarations, which take most of the time. Those that are there stay.
  const withTypes = !process.argv.includes('--no-types');
  if (withTypes) fs.rmSync(dist, { recursive: true, force: true });
  fs.mkdirSync(dist, { recursive: true });
  for (const name of fs.readdirSync(dist)) if (name.endsWith('.js')) fs.rmSync(path.join(dist, name));
  const [modules] = await Promise.all([writeChunks(root), writeLite(root)]);
  for (const entry of ENTRIES) writeStub(entry, modules.get(`src/entries/${entry}.ts`).exports);
  write('global-agent-bootstrap.js', "'use strict';\nrequire('./global-agent.js').bootstrap();\n");
  write('global-agent-bootstrap.d.ts', 'export {};\n');
  if (withTypes) writeTypes();
}

main();
