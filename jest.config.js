'use strict';
const common = {
  transform: { '\\.ts$': '<rootDir>/test/support/transform.js' },
  setupFilesAfterEnv: ['<rootDir>/test/support/set-up.js'],
};

module.exports = {
  testTimeout: 30_000,
  projects: [
    { ...common, displayName: 'main', roots: ['test'], testPathIgnorePatterns: ['/test/(interop|package)/'] },
    { ...common, displayName: 'interop', roots: ['test/interop'] },
    { ...common, displayName: 'package', roots: ['test/package'] },
  ],
};
