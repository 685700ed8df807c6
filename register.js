'use strict';
// The preload. Children inherit it on any Node that reads NODE_OPTIONS, so its syntax is that of Node 6.
const version = process.versions.node.split('.');
const UNSUPPORTED = Symbol.for('proxywide.unsupported');

if (version[0] * 1e6 + version[1] * 1e3 + parseInt(version[2]) >= 20018001) {
  loadFirstStage().register(module.isPreloading === true, module.filename);
} else if (!global[UNSUPPORTED]) {
  global[UNSUPPORTED] = true;
  process.emitWarning(
    `proxywide needs Node 20.18.1 or later. This process runs on ${process.version} and will not use the proxy.`,
    'ProxywideWarning',
    'WARN_PROXY_RUNTIME'
  );
}

function loadFirstStage() {
  try {
    return module.isPreloading ? requireExactly('dist', 'first-stage.js') : require('./dist/first-stage.js');
  } catch (error) {
    if (error.code !== 'MODULE_NOT_FOUND' && error.code !== 'ENOENT') throw error;
    throw new Error(`proxywide is not built. Run "npm ci && npm run build" in ${module.path}.`, { cause: error });
  }
}

/** Does what `require` does, but for its search, which would be a sixth of what every process pays for us. */
function requireExactly(folder, name) {
  const file = [module.path, folder, name].join(module.path[0] === '/' ? '/' : '\\');
  if (!require.cache[file]) (require.cache[file] = new module.constructor(file, module)).load(file);
  return require.cache[file].exports;
}
