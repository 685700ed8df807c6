'use strict';
const common = {
  transform: { '\\.ts$|/@exodus/bytes/': '<rootDir>/test/support/transform.js' },
  // That package is an ES module.
  transformIgnorePatterns: ['/node_modules/(?!@exodus/bytes/)'],
  setupFilesAfterEnv: ['<rootDir>/test/support/set-up.js'],
};

module.exports = {
  testTimeout: 30_000,
  // Jest would leave a core free, and much of a test's time is spent waiting for a child.
  maxWorkers: Math.min(require('node:os').availableParallelism() + 2, 8),
  projects: [
    { ...common, displayName: 'main', roots: ['test'], testPathIgnorePatterns: ['/test/(interop|package)/'] },
    {
      ...common,
      displayName: 'interop',
      roots: ['test/interop'],
      globalSetup: './test/support/start-wine.js',
    },
    { ...common, displayName: 'package', roots: ['test/package'] },
  ],
};
