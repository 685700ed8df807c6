'use strict';
const { execFileSync } = require('node:child_process');
const { EDGE_RELEASES, NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { startOrigin } = require('../support/origin');
const { startDante, startMicrosocks, startSquid, startTinyproxy } = require('../support/real-proxies');
const { keepOpen } = require('../support/resources');

jest.setTimeout(180_000);

describe.each([
  ['Squid', () => startSquid({ auth: 'basic' })],
  ['Squid over TLS', () => startSquid({ auth: 'basic', tls: true })],
  ['Tinyproxy', startTinyproxy],
  ['Dante as SOCKS5', () => startDante('socks5h')],
  ['Dante as SOCKS4', () => startDante('socks4')],
  ['microsocks', startMicrosocks],
])('through %s', (_, start) => {
  let proxy, close;
  beforeAll(async () => ((proxy = await start()), (close = keepOpen())));
  afterAll(() => close());

  test.each([EDGE_RELEASES.oldest, ...NODE_RELEASES])(
    'every client is proxied on Node %s',
    async (release) => {
      const node = nodePath(release);
      const version = String(execFileSync(node, ['--version'])).trim();
      const cells = cellsFor(version);
      const env = { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url, NO_PROXY: '<-loopback>' };
      const origin = await startOrigin({ name: 'localhost' });
      expect(await runMatrix(cells, origin, proxy.carried, { node, env })).toEqual(all(cells, 'proxied'));
    },
  );
});
