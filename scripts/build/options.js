'use strict';

// In an ES module bundle there is no `require` for Node's own modules, which we and our dependencies need.
const BANNER = `'use strict';
try { require('node:events'); } catch { globalThis.require = process.getBuiltinModule; }`;

/** Names are kept for the sake of stack traces. White space goes, since Node's time to read a file grows with its size. */
const COMMON = {
  bundle: true,
  platform: 'node',
  target: 'node20.18',
  packages: 'external',
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 160,
};

module.exports = { BANNER, COMMON };
