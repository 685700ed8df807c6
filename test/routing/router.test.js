'use strict';
// These only ask for explanations, so they may name any address.
const fc = require('../support/fast-check');
const { getProxyForUrl } = require('proxy-from-env');
const { explainWith } = require('../../src/routing/explain');
const { Router } = require('../../src/routing/router');
const { Config } = require('../../src/settings/config');
const { onClose } = require('../support/resources');

const original = process.env;
function explain(env, url, options) {
  onClose(() => (process.env = original));
  process.env = { HOME: original.HOME, USERPROFILE: original.HOME, ...env };
  return explainWith(new Router(new Config(options)), url);
}

const A = 'http://a:1';
const B = 'http://b:2';

test.each([
  [{ HTTPS_PROXY: A }, 'https://x.example', A, 'HTTPS_PROXY'],
  [{ HTTPS_PROXY: 'a:1' }, 'https://x.example', A, 'HTTPS_PROXY'],
  [{ HTTPS_PROXY: A, https_proxy: B }, 'https://x.example', B, 'https_proxy'],
  [{ HTTPS_PROXY: A, https_proxy: '' }, 'https://x.example', A, 'HTTPS_PROXY'],
  [{ HTTP_PROXY: A }, 'https://x.example', 'direct', 'no proxy is set for https'],
  [{ HTTP_PROXY: A, NODE_USE_ENV_PROXY: '1' }, 'https://x.example', A, 'HTTP_PROXY'],
  [{ HTTP_PROXY: A, NODE_OPTIONS: '--use-env-proxy' }, 'wss://x.example', A, 'HTTP_PROXY'],
  [{ HTTP_PROXY: A, HTTPS_PROXY: B, NODE_USE_ENV_PROXY: '1' }, 'https://x.example', B, 'HTTPS_PROXY'],
  [{ HTTPS_PROXY: A, PROXYWIDE_SOCKETS: 'route' }, 'postgres://x.example:5432', A, 'HTTPS_PROXY'],
  [{ HTTPS_PROXY: A, ALL_PROXY: B, PROXYWIDE_SOCKETS: 'route' }, 'postgres://x.example:5432', B, 'ALL_PROXY'],
  [{ HTTPS_PROXY: A }, 'tcp://x.example:5432', 'direct', 'no proxy is set for tcp'],
  ...['a', 'b'].map((host) => [
    { PROXYWIDE_PROXY: 'npm', npm_config_proxy: A, npm_config_noproxy: 'a', NO_PROXY: 'b' },
    `https://${host}`,
    'direct',
    `npm_config_noproxy or NO_PROXY entry "${host}"`,
  ]),
  [{ ALL_PROXY: A, HTTP_PROXY: B }, 'https://x.example', A, 'ALL_PROXY'],
  [{ HTTP_PROXY: A }, 'ws://x.example', A, 'HTTP_PROXY'],
  [{ HTTPS_PROXY: A, wss_proxy: B }, 'wss://x.example', B, 'wss_proxy'],
  [{ HTTP_PROXY: A, REQUEST_METHOD: 'GET' }, 'http://x.example', 'direct', 'no proxy is set for http'],
  [{ http_proxy: A, REQUEST_METHOD: 'GET' }, 'http://x.example', A, 'http_proxy'],
  [{ https_proxy: A, GLOBAL_AGENT_HTTP_PROXY: B }, 'https://x.example', B, 'GLOBAL_AGENT_HTTP_PROXY'],
  [{ GLOBAL_AGENT_HTTP_PROXY: B }, 'http://localhost', B, 'GLOBAL_AGENT_HTTP_PROXY'],
  [{ PROXYWIDE_PROXY: A, GLOBAL_AGENT_HTTP_PROXY: B }, 'http://x.example', A, 'PROXYWIDE_PROXY'],
  [{ PROXYWIDE_PROXY: A, NO_PROXY: '.corp' }, 'http://x.corp', 'direct', 'NO_PROXY entry ".corp"'],
  [{ ALL_PROXY: A, NO_PROXY: 'x:443' }, 'https://x', 'direct', 'NO_PROXY entry "x:443"'],
  [{ ALL_PROXY: A, NO_PROXY: 'x:443' }, 'http://x', A, 'ALL_PROXY'],
  [{ ALL_PROXY: A }, 'http://app.localhost', 'direct', 'loopback address'],
  [{ ALL_PROXY: A }, 'http://127.8.8.8', 'direct', 'loopback address'],
  [{ ALL_PROXY: A }, 'http://[::1]', 'direct', 'loopback address'],
  [{ ALL_PROXY: A }, 'http://169.254.169.254', 'direct', 'link-local address'],
  [{ ALL_PROXY: A }, 'http://[fd00:ec2::254]', 'direct', 'cloud metadata address'],
  [{ ALL_PROXY: A }, 'http://metadata.google.internal', 'direct', 'cloud metadata address'],
  [{ ALL_PROXY: A, NO_PROXY: '<-loopback>' }, 'http://localhost', A, 'ALL_PROXY'],
  [{ ALL_PROXY: A, NO_PROXY: '<-loopback>' }, 'http://169.254.169.254', A, 'ALL_PROXY'],
  [{ ALL_PROXY: 'ada:secret@a:1' }, 'http://x', 'http://***@a:1', 'ALL_PROXY'],
])('%j sends %s by %s', async (env, url, route, reason) => {
  expect(await explain(env, url)).toEqual({ routes: [route], reason });
});

test('options outrank variables', async () => {
  const env = { PROXYWIDE_PROXY: A, NO_PROXY: 'x' };
  const options = { proxy: B, httpsProxy: 'c:3', noProxy: ['y'] };
  const routes = async (url) => (await explain(env, url, options)).routes;
  expect(await routes('http://x')).toEqual([B]);
  expect(await routes('https://x')).toEqual(['http://c:3']);
  expect(await routes('https://y')).toEqual(['direct']);
});

test('a value that cannot be used fails only the URLs that need it', async () => {
  const env = { HTTPS_PROXY: 'ftp://a', NO_PROXY: 'y' };
  await expect(explain(env, 'https://x')).rejects.toMatchObject({
    code: 'ERR_PROXY_CONFIG',
    target: 'x:443',
  });
  expect((await explain(env, 'https://y')).routes).toEqual(['direct']);
});

test.each([
  [{ proxy: 'ftp://a' }],
  [{ proxy: 5 }],
  [{ prxy: A }],
  [{ timeout: -1 }],
  [{ sockets: 'maybe' }],
  [{ auth: 'ada' }],
  [{ auth: 'ada:a\r\nb' }],
  [{ proxyHeaders: { a: 'b\r\nc: d' } }],
  [{ proxyHeaders: { 'a\n': 'b' } }],
  [{ ca: '/no/such/file.pem' }],
  [A],
])('the options %j are refused', (options) => {
  expect(() => new Config(options)).toThrow(expect.objectContaining({ code: 'ERR_PROXY_CONFIG' }));
});

test('the standard variable is the one that proxy-from-env picks', async () => {
  const names = ['http_proxy', 'https_proxy', 'all_proxy'].flatMap((name) => [name, name.toUpperCase()]);
  await fc.assert(
    fc.asyncProperty(fc.subarray(names), fc.constantFrom('http://x', 'https://x'), async (set, url) => {
      const env = Object.fromEntries(set.map((name) => [name, `http://p:${names.indexOf(name) + 1}`]));
      expect((await explain(env, url)).routes).toEqual([getProxyForUrl(url) || 'direct']);
    }),
  );
});
