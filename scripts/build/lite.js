'use strict';
// Builds proxywide/lite as one file, since a bundler would follow every `require` of the full package's chunks.
const fs = require('node:fs');
const path = require('node:path');
const { BANNER, bundle } = require('./options');

const LEFT_OUT = /\/(pac\/resolver|npm\/npm-settings)$|^\.\/system$/;

function leaveOut(root) {
  const standIns = path.join(root, 'src', 'entries', 'lite-stand-ins.ts');
  return {
    name: 'leave-out',
    setup(build) {
      build.onResolve({ filter: LEFT_OUT }, () => ({ path: standIns }));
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
    plugins: [leaveOut(root)],
  });
  fs.writeFileSync(path.join(root, 'dist', 'lite.js'), code);
}

module.exports = { writeLite };
