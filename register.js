'use strict';
// Children inherit this preload whatever Node they run on, so this file keeps to syntax that all can read.
var version = process.versions.node.split('.').map(Number);
if (version[0] * 1e6 + version[1] * 1e3 + version[2] >= 20018001) {
  require('./dist/proxywide.js').register(module.isPreloading === true, module.filename);
} else if (!global[Symbol.for('proxywide.unsupported')]) {
  global[Symbol.for('proxywide.unsupported')] = true;
  process.emitWarning(
    'proxywide needs Node 20.18.1 or later. This process runs on ' +
      process.version +
      ' and will not use the proxy.',
    'ProxywideWarning',
  );
}
