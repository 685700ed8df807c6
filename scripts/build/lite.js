'use strict';
// Builds proxywide/lite as one file, since a bundler would follow every `require` of the full package's chunks.
const fs = require('node:fs');
const path = require('node:path');
const { BANNER, bundle } = require('./options');

const LEFT_OUT = /\/(pac\/resolver|npm\/npm-settings)$|^\.\/system$/;

/**
 * The code for children and for `run`, by its chunks. A bundle has no preload to hand on, and under `run` the preload
 * serves in its place, so lite takes them from beside itself.
 */
const BORROWED = {
  '../../settings/preload': 'preload',
  './patches': 'hooks-children-patches',
  './command': 'hooks-children-command',
  './under-run': 'hooks-under-run',
};

/** The module that loads such a chunk. The hooks' chunk loads first, while the variables are still as we got them. */
const LENDER = `
  const isInstalled = typeof __filename === 'string' && /[/\\\\]dist[/\\\\]lite\\.js$/.test(__filename);
  const full = isInstalled && require('node:module').createRequire(__filename)('./proxywide.js');
  module.exports = (chunk) => full ? full.load('hooks') && full.load(chunk) : { preloadPath() {}, reportTo() {} };`;

function leaveOut(root) {
  const standIns = path.join(root, 'src', 'entries', 'lite-stand-ins.ts');
  return {
    name: 'leave-out',
    setup(build) {
      build.onResolve({ filter: LEFT_OUT }, () => ({ path: standIns }));
      build.onResolve({ filter: /./ }, ({ path: written, importer }) =>
        /install\.ts$/.test(importer) && BORROWED[written]
          ? { path: BORROWED[written], namespace: 'borrowed' }
          : undefined,
      );
      build.onResolve({ filter: /^lender$/ }, () => ({ path: 'lender', namespace: 'borrowed' }));
      build.onLoad({ filter: /./, namespace: 'borrowed' }, ({ path: chunk }) => ({
        contents: chunk === 'lender' ? LENDER : `module.exports = require('lender')('${chunk}');`,
      }));
      // Its main file would bring its browser half along.
      build.onResolve({ filter: /^debug$/ }, () => ({ path: 'debug/src/node.js', external: true }));
      // Without semver's 20 KB, a doubtful release of Node counts as untested, and no peer's version is warned of.
      build.onResolve({ filter: /^semver\// }, () => ({ path: 'semver', namespace: 'left-out' }));
      build.onLoad({ filter: /./, namespace: 'left-out' }, () => ({
        contents: 'module.exports = () => false;',
      }));
    },
  };
}

async function writeLite(root) {
  const code = await bundle({
    entryPoints: ['src/entries/lite.ts'],
    absWorkingDir: root,
    banner: { js: BANNER },
    minifyIdentifiers: true,
    // Without `strict`, which would repeat the banner's directive in each module.
    tsconfigRaw: { compilerOptions: { useDefineForClassFields: true } },
    plugins: [leaveOut(root)],
  });
  fs.writeFileSync(path.join(root, 'dist', 'lite.js'), code);
}

module.exports = { writeLite };
