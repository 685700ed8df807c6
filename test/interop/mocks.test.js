'use strict';
const { NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { expectMockWorks } = require('../hooks/clients/mocks');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');

// nock 15 needs Node 22.
const cases = (release) =>
  release === '20'
    ? [
        ['nock14', startProxy],
        ['nock14', startSocks],
        ['msw', startProxy],
        ['msw', startSocks],
      ]
    : [
        ['nock', startProxy],
        ['nock', startSocks],
        ['nock14', startProxy],
        ['msw', startProxy],
      ];

describe.each(NODE_RELEASES)('on Node %s', (release) => {
  describe.each(['proxywide', 'the other'])('when %s loads first', (first) => {
    test.each(cases(release))('%s works beside us (%p)', async (mock, start) => {
      const [origin, proxy, node] = [await startOrigin(), await start(), nodePath(release)];
      await expectMockWorks({ mock, first, origin, proxy, node, env: { ALL_PROXY: proxy.url } });
    });
  });
});
