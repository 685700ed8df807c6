'use strict';
const esbuild = require('esbuild');

// In an ES module bundle there is no `require` for Node's own modules, which we and our dependencies need.
const BANNER = `'use strict';
try { require('node:events'); } catch { globalThis.require = process.getBuiltinModule; }`;

/** White space goes, since Node's time to read a file grows with its size. */
const COMMON = {
  bundle: true,
  platform: 'node',
  target: 'node20.18',
  packages: 'external',
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 160,
};

/** Joins the strings that `lineLimit` has broken. Rollup indents what it bundles, and would put its tabs into them. */
function withWholeStrings(code) {
  return code.replace(/\\[^]/g, (escape) => (escape === '\\\n' ? '' : escape));
}

/** Returns the code of one bundle. esbuild's helper for exports would also export whatever is on `Object.prototype`. */
async function bundle(options) {
  const [{ text }] = (await esbuild.build({ ...COMMON, ...options, write: false })).outputFiles;
  const mended = text.replace(
    /for\(var (\w+) in (\w+)\)(?=\s*[\w$]+\(\s*\w+,\s*\1,\s*\{get:)/,
    'for(var $1 of Object.keys($2))',
  );
  if (/for\(var \w+ in /.test(mended)) throw new Error("esbuild's __export has changed its form");
  return withWholeStrings(mended);
}

/** Shortens local and private names. Those at the top level stay, for the sake of stack traces. */
async function withShortNames(code) {
  const { target, lineLimit } = COMMON;
  return withWholeStrings((await esbuild.transform(code, { minify: true, target, lineLimit })).code);
}

module.exports = { BANNER, bundle, withShortNames };
