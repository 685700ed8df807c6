'use strict';
// The other routes are in test/interop/every-route.test.js.
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');
const { cellsFor } = require('./catalog');
const { all, runMatrix } = require('./matrix');

jest.setTimeout(90_000);
const cells = cellsFor(process.version);
const login = 'ada:p@s#s/x';
const standard = ({ url }) => ({ HTTP_PROXY: url, HTTPS_PROXY: url });

async function expectAllProxied(proxy, options) {
  expect(await runMatrix(cells, await startOrigin(), proxy.carried, options)).toEqual(all(cells, 'proxied'));
}

test('every client makes one hop through an HTTP proxy', async () => {
  const proxy = await startProxy({ login });
  await expectAllProxied(proxy, { env: standard(proxy) });
  expect(proxy.lines().filter((line) => !line.includes('origin.test'))).toEqual([]);
});

test('no client goes direct when the proxy refuses', async () => {
  const proxy = await startProxy({ login });
  const origin = await startOrigin({ name: 'localhost' });
  const env = { PROXYWIDE_PROXY: proxy.bare, NO_PROXY: '<-loopback>' };
  const verdicts = await runMatrix(cells, origin, proxy.carried, { env });
  expect(verdicts).toEqual(all(cells, expect.stringMatching(/^failed: (?!no answer)/)));
  expect(origin.seen).toEqual([]);
});
