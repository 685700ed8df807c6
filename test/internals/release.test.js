'use strict';
const semver = require('semver');
const fc = require('../support/fast-check');
const { engines, peerDependencies } = require('../../package.json');
const { isTested } = require('../../src/internals/release');
const { TESTED_RELEASES } = require('../../src/internals/ways-in');
const { PEER_RANGES } = require('../../src/proxy/auth/system-login');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { rawServer, temporaryDirectory } = require('../support/resources');

test.each([
  ['20.18.0', false],
  ['20.18.1', true],
  ['21.7.3', false],
  ['22.0.0', true],
  ['23.11.0', false],
  ['25.2.0', false],
  ['26.1.0', true],
  ['26.0.0-nightly20260101', false],
  ['27.0.0', false],
])('Node %s is tested: %s', (version, expected) => {
  expect(isTested(version)).toBe(expected);
});

test('the quick answer is the one that semver gives', () => {
  const parts = fc.tuple(fc.integer({ min: 0, max: 30 }), fc.nat(25), fc.nat(3));
  fc.assert(
    fc.property(parts, (numbers) => {
      const version = numbers.join('.');
      expect(isTested(version)).toBe(semver.satisfies(version, TESTED_RELEASES));
    }),
  );
});

test('the ranges in the code are those of package.json', () => {
  expect(PEER_RANGES).toEqual(peerDependencies);
  expect(semver.minVersion(TESTED_RELEASES).version).toBe(semver.minVersion(engines.node).version);
});

test.each([
  ['24.1.0', 'http://a:1', []],
  ['24.1.0', 'socks5h://a:1', []],
  ['25.1.0', 'http://a:1', ['semver']],
])('start-up on Node %s with %s loads the packages %j', async (version, ALL_PROXY, expected) => {
  const preload = `Object.defineProperty(process.versions, 'node', { value: '${version}' });`;
  const loaded = await inChild(
    async () =>
      ['semver', 'socks', 'proxy-from-env', 'undici'].filter((name) =>
        Object.keys(require.cache).some((file) => file.includes(`/node_modules/${name}/`)),
      ),
    { flags: ['-r', `${temporaryDirectory({ 'a.js': preload })}/a.js`], env: { ALL_PROXY } },
  );
  expect(loaded).toEqual(expected);
});

test.each([
  [
    '1.1.7',
    [expect.stringContaining('WARN_PROXY_RUNTIME kerberos 1.1.7 is outside the supported range >=2')],
  ],
  ['2.2.0', []],
])('kerberos %s gives the warnings %j', async (version, expected) => {
  const origin = await startOrigin();
  const proxy = await rawServer((socket) => socket.on('data', () => socket.end(Buffer.of(5, 0xff))));
  const files = { 'kerberos/index.js': '', 'kerberos/package.json': JSON.stringify({ version }) };
  const warnings = await inChild(
    async ({ http, failure }, url) => {
      const heard = [];
      process
        .removeAllListeners('warning')
        .on('warning', ({ code, message }) => heard.push(`${code} ${message}`));
      await failure(http(url));
      return heard;
    },
    {
      env: { ALL_PROXY: `socks5h://${proxy.address}`, NODE_PATH: temporaryDirectory(files) },
      input: origin.http,
    },
  );
  expect(warnings).toEqual(expected);
});

test.each([
  ['an HTTP proxy', startProxy, []],
  ['a SOCKS proxy', startSocks, ['socks']],
])('a login at %s loads only the packages that it needs', async (_, start, expected) => {
  const [origin, proxy] = [await startOrigin(), await start({ login: 'ada:x' })];
  const loaded = await inChild(
    async ({ http }, urls) => {
      for (const url of urls) await http(url);
      const files = Object.keys(require.cache);
      return ['semver', 'socks', 'proxy-from-env', 'undici'].filter((name) =>
        files.some((file) => file.includes(`/node_modules/${name}/`)),
      );
    },
    {
      env: { PROXYWIDE_PROXY: proxy.url.replace('ada:x@', ''), PROXYWIDE_AUTH: 'ada:x' },
      input: [origin.http, origin.https],
    },
  );
  expect(loaded).toEqual(expected);
});
