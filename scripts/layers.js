'use strict';

/** The parts of src/. Each may import only from those that come after it. */
module.exports = [
  'entries',
  'cli',
  'bootstrap.ts',
  'hooks',
  'sockets',
  'proxy',
  'routing',
  'settings',
  'internals',
  'common',
];
