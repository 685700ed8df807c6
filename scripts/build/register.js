'use strict';
// Builds register.js. It has a copy of the first stage, since opening a second file would add a fifth to our start-up.
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');
const { compiledAtOnce } = require('./eager');

/** `first` is the code of the first stage. Children inherit the preload on any Node with `NODE_OPTIONS`, 6 and later. */
async function writeRegister(root, first) {
  const { code } = await esbuild.transform(first, { target: 'es2015', minify: true });
  const text = `'use strict';
var version = process.versions.node.split('.');
if (version[0] * 1e6 + version[1] * 1e3 + parseInt(version[2]) >= 20018001) {
  // As a preload, this module takes the place of dist/proxywide.js, so that the program's own require finds it running.
  var twin = module.isPreloading && module.path + (module.path[0] === '/' ? '/dist/' : '\\\\dist\\\\') + 'proxywide.js';
  if (twin && !require.cache[twin]) {
    require.cache[twin] = module;
    exports = module.exports = Object.create(null);
    (function (require, filename) {
${compiledAtOnce(code)
  .replace(/module\.\s*filename/, 'filename')
  .replace('./chunks.js', './dist/chunks.js')}
    })(function (id) { return (process.getBuiltinModule && process.getBuiltinModule(id)) || module.require(id); }, twin);
    exports.register(true, module.filename);
  } else require('./dist/proxywide.js').register(module.isPreloading === true, module.filename);
} else if (!global[Symbol.for('proxywide.unsupported')]) {
  global[Symbol.for('proxywide.unsupported')] = true;
  process.emitWarning(
    'proxywide needs Node 20.18.1 or later. This process runs on ' + process.version + ' and will not use the proxy.',
    'ProxywideWarning',
    'WARN_PROXY_RUNTIME'
  );
}
`;
  fs.writeFileSync(path.join(root, 'register.js'), text);
}

module.exports = { writeRegister };
