'use strict';
const { inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

const PAC = 'pac+data:,function FindProxyForURL() { return "PROXY proxy.test:1" }';

test('it routes http, https and fetch through HTTP and SOCKS proxies, and shares its handle', async () => {
  const [origin, first, second] = [
    await startOrigin(),
    await startProxy({ login: 'ada:x' }),
    await startSocks(),
  ];
  const result = await inChild(
    async (tools, { urls, proxies }) => {
      const lite = require('./dist/lite');
      const send = async () => {
        for (const url of [urls.http, urls.https]) await tools.http(url).then(() => tools.fetch(url));
      };
      const handle = lite.bootstrap({ proxy: proxies[0] });
      await send()
        .then(() => handle.configure({ proxy: proxies[1] }))
        .then(send);
      const same = [tools.proxywide.bootstrap() === handle, lite.bootstrap() === handle];
      await send();
      handle.configure({ proxy: 'http://proxy.test:1' });
      const { routes } = await tools.proxywide.explain(urls.https);
      handle.stop();
      return [Object.keys(lite).sort(), same, routes, (await lite.explain(urls.https)).routes];
    },
    { preload: false, input: { urls: origin.urls, proxies: [first.url, second.url] } },
  );
  expect(result).toEqual([
    ['ProxyError', 'bootstrap', 'explain'],
    [true, true],
    ['http://proxy.test:1'],
    ['direct'],
  ]);
  expect(origin.seen.map((entry, at) => (at < 4 ? first : second).carried(entry))).toEqual(
    Array(12).fill(true),
  );
});

test('a setting that it cannot serve fails each request with the remedy', async () => {
  const origin = await startOrigin({ name: 'localhost' });
  const errors = await inChild(
    async ({ http, fetch, failure }, { url, values }) => {
      require('./dist/lite').bootstrap({ noProxy: '<-loopback>' });
      const errors = [];
      for (const value of values) {
        process.env.PROXYWIDE_PROXY = value;
        errors.push(await failure(http(url)), await failure(fetch(url)));
      }
      return errors;
    },
    { preload: false, input: { url: origin.https, values: [PAC, 'wpad', 'system', 'npm'] } },
  );
  const refusal = {
    code: 'ERR_PROXY_CONFIG',
    message: expect.stringMatching(/proxywide\/lite.*import from 'proxywide'/),
  };
  expect([errors, origin.seen]).toMatchObject([Array(8).fill(refusal), []]);
});

test('lite hands its options to a child that has an environment of its own', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    (_, { url, proxy }) => {
      require('./dist/lite.js').bootstrap({ proxy, children: true });
      const code = `require('node:http').get('${url}', (response) => response.resume())`;
      const child = require('node:child_process').execFile(process.execPath, ['-e', code], { env: {} });
      return require('node:events').once(child, 'exit');
    },
    { input: { url: origin.http, proxy: proxy.url }, preload: false },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('DEBUG=proxywide prints its decisions', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const { stderr } = await runScenario(({ http }, url) => (require('./dist/lite').bootstrap(), http(url)), {
    preload: false,
    env: { DEBUG: 'proxywide', HTTPS_PROXY: proxy.url },
    input: origin.https,
  });
  expect(stderr).toContain(`${origin.https} -> ${proxy.url} (HTTPS_PROXY)`);
});

test.each([
  ['UTF-8', (text) => Buffer.from(text)],
  ['UTF-8 with a BOM', (text) => Buffer.from(`\ufeff${text}`)],
  ['UTF-16LE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['UTF-16BE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
])('it reads a settings file in %s', async (_, encode) => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:grün' })];
  const text = `PROXYWIDE_PROXY=${proxy.bare}\r\nPROXYWIDE_AUTH=ada:grün\r\n`;
  await inChild(({ http }, url) => (require('./dist/lite').bootstrap(), http(url)), {
    preload: false,
    env: { HOME: temporaryDirectory({ '.proxywiderc': encode(text) }) },
    input: origin.http,
  });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('installed, it routes a worker and a fork by its options', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const cwd = temporaryDirectory({
    'job.js': `require('node:http').get('${origin.http}', (response) => response.resume())`,
  });
  await inChild(
    async (_, { job, proxy }) => {
      const { once } = require('node:events');
      require('./dist/lite.js').bootstrap({ proxy });
      await once(new (require('node:worker_threads').Worker)(job, { execArgv: [] }), 'exit');
      await once(require('node:child_process').fork(job, { execArgv: [] }), 'exit');
    },
    { input: { job: `${cwd}/job.js`, proxy: proxy.url }, preload: false },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
});
