'use strict';
const path = require('node:path');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { temporaryDirectory, certificatePath } = require('../support/resources');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');

jest.setTimeout(90_000);
const cells = cellsFor(process.version);
const login = 'ada:p@s#s/x';
const standard = ({ url }) => ({ HTTP_PROXY: url, HTTPS_PROXY: url });

async function expectAllProxied(proxy, options, some = cells, origin) {
  const verdicts = await runMatrix(some, origin ?? (await startOrigin()), proxy.carried, options);
  expect(verdicts).toEqual(all(some, 'proxied'));
}

test.each([
  ['an HTTPS proxy', () => startProxy({ login, tls: true })],
  ['a proxy on IPv6', () => startProxy({ login, host: '::1' })],
])('every client makes one hop through %s', async (_, start) => {
  const proxy = await start();
  await expectAllProxied(proxy, { env: standard(proxy) });
  expect(proxy.lines().filter((line) => !line.includes('origin.test'))).toEqual([]);
});

test('every client goes through SOCKS in the standard variables', async () => {
  const proxy = await startSocks({ login });
  await expectAllProxied(proxy, { env: standard(proxy) });
});

test('every client goes through SOCKS in PROXYWIDE_PROXY', async () => {
  const proxy = await startSocks({ login });
  await expectAllProxied(proxy, { env: { PROXYWIDE_PROXY: proxy.url } });
});

test('every client follows a PAC script, answers a challenge and trusts PROXYWIDE_CA', async () => {
  const proxy = await startProxy({ login });
  const script = `function FindProxyForURL() { return 'PROXY ${proxy.address}' }`;
  const env = {
    PROXYWIDE_PROXY: `pac+file://${path.join(temporaryDirectory({ 'a.pac': script }), 'a.pac')}`,
    PROXYWIDE_AUTH: login,
    PROXYWIDE_CA: certificatePath('private-ca'),
  };
  await expectAllProxied(proxy, { env }, cells, await startOrigin({ cert: 'private' }));
});

test('every client goes along a chain', async () => {
  const [first, last] = [await startSocks(), await startProxy({ tls: true, login })];
  await expectAllProxied(last, { env: { PROXYWIDE_PROXY: `${first.url} > ${last.url}` } });
  expect(first.seen).toHaveLength(last.connections);
});

test.each([
  ['no proxy is set', () => ({})],
  ['the origin is loopback', standard],
  ['NO_PROXY covers the origin', (proxy) => ({ ...standard(proxy), NO_PROXY: '<-loopback>;LOCAL*' })],
])('every client goes direct when %s', async (_, envFor) => {
  const proxy = await startProxy({ login });
  const origin = await startOrigin({ name: 'localhost' });
  expect(await runMatrix(cells, origin, proxy.carried, { env: envFor(proxy) })).toEqual(all(cells, 'direct'));
  expect(proxy.connections).toBe(0);
});
