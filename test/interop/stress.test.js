'use strict';
const { EDGE_RELEASES, NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { PROXY_KINDS, expectSurvival } = require('../support/stress');

jest.setTimeout(120_000);

describe.each([EDGE_RELEASES.oldest, ...NODE_RELEASES])('on Node %s', (release) => {
  test.each(PROXY_KINDS)(
    'the process outlives %s that answers, closes and resets at odd times',
    (_, version) => expectSurvival(version, { node: nodePath(release), seed: 2, rounds: 40 }),
  );
});
