'use strict';
const { transformSync } = require('esbuild');

/** Lets unit tests require the TypeScript source. */
exports.process = (source, sourcefile) =>
  transformSync(source, { loader: 'ts', format: 'cjs', target: 'node20', sourcemap: 'inline', sourcefile });
