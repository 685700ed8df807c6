'use strict';
const { execFileSync } = require('node:child_process');
const { NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { expectRoutedWithout } = require('../internals/private-parts');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { PROXY_KINDS, expectSurvival } = require('../support/stress');
const { PARTS, without } = require('../support/take-away');

jest.setTimeout(120_000);
const login = 'ada:x';

describe.each(NODE_RELEASES.filter((release) => release !== '22'))('on Node %s', (release) => {
  test.each([...PARTS, 'all'])('without its %s, each request takes its route', (parts) =>
    expectRoutedWithout(parts, { node: nodePath(release) }),
  );
});

test.each([
  ['20', 'handle move', 'an HTTP proxy', () => startProxy({ login })],
  ['22', 'handle move', 'an HTTPS proxy', () => startProxy({ login, tls: true })],
  ['26', 'handle move', 'SOCKS', () => startSocks({ login })],
  ['24', 'handle move,every channel', 'an HTTP proxy', () => startProxy({ login })],
  ['26', 'tested release', 'an HTTP proxy', () => startProxy({ login })],
])('on Node %s without its %s, every client goes through %s', async (release, parts, _, start) => {
  const [node, origin, proxy] = [nodePath(release), await startOrigin(), await start()];
  const cells = cellsFor(String(execFileSync(node, ['--version'])).trim());
  expect(
    await runMatrix(cells, origin, proxy.carried, {
      node,
      ...without(parts, { PROXYWIDE_PROXY: proxy.url }),
    }),
  ).toEqual(all(cells, 'proxied'));
});

test.each(PROXY_KINDS)(
  'without the handle move, the process outlives %s that answers at odd times',
  (_, version) => expectSurvival(version, { seed: 3, rounds: 20, ...without('handle move') }),
);
