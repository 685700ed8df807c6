'use strict';
// On a release that is not tested, each routed socket connects to us on loopback.
const { execFileSync } = require('node:child_process');
const { nodePath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { PROXY_KINDS, expectSurvival } = require('../support/stress');

jest.setTimeout(120_000);
const login = 'ada:x';
const flags = ['-r', require.resolve('../support/untested-node')];

test.each([
  ['20', 'an HTTP proxy', () => startProxy({ login })],
  ['22', 'an HTTPS proxy', () => startProxy({ login, tls: true })],
  ['24', 'an HTTP proxy', () => startProxy({ login })],
  ['26', 'SOCKS', () => startSocks({ login })],
])('on a release like Node %s, every client goes through %s', async (release, _, start) => {
  const [node, origin, proxy] = [nodePath(release), await startOrigin(), await start()];
  const cells = cellsFor(String(execFileSync(node, ['--version'])).trim());
  const options = { node, flags, env: { PROXYWIDE_PROXY: proxy.url } };
  expect(await runMatrix(cells, origin, proxy.carried, options)).toEqual(all(cells, 'proxied'));
});

test.each(PROXY_KINDS)('the process outlives %s that answers at odd times', (_, version) =>
  expectSurvival(version, { seed: 3, rounds: 20, flags }),
);
