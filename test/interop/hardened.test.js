'use strict';
const path = require('node:path');
const { ROOT, execute, inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { closedPort, temporaryDirectory } = require('../support/resources');

const permission = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission';
const network = process.allowedNodeEnvironmentFlags.has('--allow-net') ? ['--allow-net'] : [];
const preload = (code) => ['-r', path.join(temporaryDirectory({ 'a.js': code }), 'a.js')];

// Not the prototypes of errors, with which undici ends the process by itself.
const FREEZE = `for (const name of ['Object', 'Function', 'Array', 'String', 'Error', 'TypeError', 'Map', 'Set', 'Promise', 'RegExp', 'Date'])
  Object.freeze(globalThis[name]), /Error/.test(name) || Object.freeze(globalThis[name].prototype);`;

/** Each gives the flags that come before our preload, and the code that runs after it. */
const PROCESSES = {
  'frozen intrinsics': () => [['--frozen-intrinsics']],
  'the permission model': () => [[permission, '--allow-fs-read=*', ...network]],
  'no code generation': () => [['--disallow-code-generation-from-strings', '--disable-proto=throw']],
  'built-ins that were frozen before us': () => [
    preload(`fetch('data:,'); require('node:http2'); ${FREEZE}`),
  ],
  'built-ins that are frozen after us': () => [[], `fetch('data:,'); require('node:http2'); ${FREEZE}`],
  'a polluted Object.prototype': () => [
    [],
    `fetch('data:,'); require('node:http2');
    for (const [name, value] of Object.entries({ proxy: 'http://127.0.0.1:9', noProxy: '*', NO_PROXY: '*', sockets: 'deny' }))
      Object.defineProperty(Object.prototype, name, { value, writable: true });
    Object.prototype.listed = 'by for-in';`,
  ],
  "node:test's mock timers": () => [[], "require('node:test').mock.timers.enable()"],
  "Sinon's fake timers": () => [
    [],
    "require('@sinonjs/fake-timers').install({ toNotFake: ['nextTick', 'queueMicrotask'] })",
  ],
};

test.each(Object.keys(PROCESSES))(
  'requests are routed, and failures reported, in a process with %s',
  async (name) => {
    const [origin, first, second] = [
      await startOrigin(),
      await startProxy({ login: 'ada:x' }),
      await startSocks({ login: 'ada:x' }),
    ];
    const [flags, code = ''] = PROCESSES[name]();
    const proxies = [
      first.bare,
      second.url,
      `pac+data:,function FindProxyForURL() { return "PROXY ${first.address}" }`,
    ];
    const codes = await inChild(
      async ({ http, fetch, failure }, { code, urls, proxies, down }) => {
        if (code) require('node:vm').runInThisContext(`(require) => { ${code} }`)(require);
        const codes = [];
        for (const proxy of proxies) {
          process.env.PROXYWIDE_PROXY = proxy;
          for (const url of [urls.http, urls.https]) await http(url).then(() => fetch(url));
          const session = require('node:http2').connect(urls.h2c);
          await session
            .request()
            .end()
            .toArray()
            .then(() => session.close());
        }
        process.env.PROXYWIDE_PROXY = down;
        for (const url of [urls.http, urls.https])
          codes.push((await failure(http(url))).code, (await failure(fetch(url))).code);
        return codes;
      },
      {
        flags,
        env: { PROXYWIDE_AUTH: 'ada:x' },
        input: { code, urls: origin.urls, proxies, down: `127.0.0.1:${await closedPort()}` },
      },
    );
    const routes = origin.seen.map((entry) => (first.carried(entry) ? 1 : second.carried(entry) ? 2 : 0));
    expect([routes.join(''), codes]).toEqual(['111112222211111', Array(4).fill('ECONNREFUSED')]);
  },
);

test('bootstrap() in each of several Jest files leaves one hop, also for a file that does not call it', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const file = (boot, urls) => `${boot ? `require(${JSON.stringify(ROOT)}).bootstrap();` : ''}
    test.each(${JSON.stringify(urls)})('%s', async (url) => {
      await new Promise((done, fail) => require(url.split(':')[0]).get(url, { agent: false }, (r) => r.resume().on('end', done)).on('error', fail));
      await (await fetch(url)).text();
    });`;
  const cwd = temporaryDirectory({
    'package.json': JSON.stringify({ jest: { transform: {}, testSequencer: './order.js' } }),
    'order.js':
      'module.exports = class { sort(tests) { return tests.sort((a, b) => a.path.localeCompare(b.path)); } cacheResults() {} }',
    'a.test.js': file(true, [origin.https]),
    'b.test.js': file(true, [origin.https]),
    'c.test.js': file(false, [origin.http, origin.https]),
  });
  const env = { ALL_PROXY: proxy.bare, PROXYWIDE_AUTH: 'ada:x' };
  const { code, stderr } = await execute(
    process.execPath,
    [require.resolve('jest/bin/jest'), '--runInBand'],
    { cwd, env },
  );
  expect([code && stderr, origin.seen.map(proxy.carried)]).toEqual([0, Array(8).fill(true)]);
  expect(proxy.lines().filter((line) => !line.includes('origin.test'))).toEqual([]);
});

test('an http request takes no socket option from Object.prototype, as it takes none without us', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startSocks()];
  await inChild(
    async ({ http }, { url, proxy }) => {
      Object.defineProperty(Object.prototype, 'localAddress', { value: '127.0.0.9', writable: true });
      await http(url);
      process.env.ALL_PROXY = proxy;
      await http(url);
    },
    { env: { NO_PROXY: '<-loopback>' }, input: { url: origin.http, proxy: proxy.url } },
  );
  expect(origin.seen.map((entry) => [entry.fromAddress, proxy.carried(entry)])).toEqual([
    ['127.0.0.1', false],
    ['127.0.0.1', true],
  ]);
  expect(proxy.from).toEqual(['127.0.0.1']);
});

test('a mock in the place of fetch keeps its properties', async () => {
  const calls = await inChild(
    ({ proxywide }) => {
      globalThis.fetch = Object.assign(() => {}, { calls: [] });
      proxywide.bootstrap();
      return fetch.calls;
    },
    { preload: false },
  );
  expect(calls).toEqual([]);
});
