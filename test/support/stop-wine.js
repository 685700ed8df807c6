'use strict';
// Ends Wine's server after the last interop test, if one has started it.
const { spawnSync } = require('node:child_process');
const { WINE_ENVIRONMENT } = require('../../scripts/interop/wine');

module.exports = () => {
  for (const flag of ['--kill', '--wait'])
    spawnSync('wineserver', [flag], { env: WINE_ENVIRONMENT, stdio: 'ignore' });
};
