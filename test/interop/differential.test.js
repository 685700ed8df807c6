'use strict';
const { EDGE_RELEASES, NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { describeDifferences } = require('../hooks/differential/differential');

jest.setTimeout(120_000);
describe.each([EDGE_RELEASES.oldest, ...NODE_RELEASES.slice(1)])('on Node %s', (release) =>
  describeDifferences({ node: nodePath(release) }),
);
