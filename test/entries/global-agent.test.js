'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { inChild } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificate, certificatePath, rawServer } = require('../support/resources');

const unpatched = (scenario, input, env) => inChild(scenario, { input, env, preload: false });

test.each(['proxywide/global-agent/bootstrap', 'proxywide/global-agent/bootstrap.js', 'proxywide/register'])(
  'under %s, https falls back to the HTTP proxy and loopback is proxied',
  async (preload) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startSocks()];
    await inChild(
      ({ http, fetch }, urls) => Promise.all([http(urls.http), http(urls.https), fetch(urls.https)]),
      {
        env: { GLOBAL_AGENT_HTTP_PROXY: proxy.url },
        flags: ['-r', preload],
        input: origin.urls,
        preload: false,
      },
    );
    expect(origin.seen.map(proxy.carried)).toEqual([true, true, true]);
  },
);

test('a bare domain is exact, and * works anywhere', async () => {
  const routes = await unpatched(
    ({ proxywide }, hosts) =>
      Promise.all(hosts.map(async (host) => (await proxywide.explain(`http://${host}`)).routes[0])),
    ['a.test', 'www.a.test', 'b-1.test', 'www.c.test'],
    { GLOBAL_AGENT_HTTP_PROXY: 'http://proxy.test:1', GLOBAL_AGENT_NO_PROXY: 'a.test,b-*.test,*.c.test' },
  );
  expect(routes).toEqual(['direct', 'http://proxy.test:1', 'direct', 'direct']);
});

test('the controller is live, and a second bootstrap() returns false', async () => {
  const [origin, first, second] = [
    await startOrigin({ name: 'localhost' }),
    await startProxy(),
    await startProxy(),
  ];
  const results = await unpatched(
    async ({ http }, { url, second }) => {
      const { bootstrap } = await import('proxywide/global-agent');
      const results = [bootstrap(), bootstrap(), { ...global.GLOBAL_AGENT }];
      for (const change of [
        {},
        { HTTPS_PROXY: second },
        { NO_PROXY: 'localhost' },
        { NO_PROXY: null },
        { HTTPS_PROXY: null, HTTP_PROXY: null },
      ]) {
        Object.assign(global.GLOBAL_AGENT, change);
        await http(url);
      }
      return results;
    },
    { url: origin.https, second: second.url },
    { GLOBAL_AGENT_HTTP_PROXY: first.url },
  );
  expect(results).toEqual([true, false, { HTTP_PROXY: first.url, HTTPS_PROXY: null, NO_PROXY: null }]);
  const routes = origin.seen.map((entry) => [first, second].findIndex(({ carried }) => carried(entry)));
  expect(routes).toEqual([0, 1, -1, 1, -1]);
});

test.each([
  ['options', { environmentVariableNamespace: '', forceGlobalAgent: false }, {}],
  [
    'variables',
    {},
    { GLOBAL_AGENT_ENVIRONMENT_VARIABLE_NAMESPACE: '', GLOBAL_AGENT_FORCE_GLOBAL_AGENT: 'false' },
  ],
])('an empty namespace and forceGlobalAgent, given as %s', async (_, options, env) => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const isGlobal = await unpatched(
    async ({ http, moduleFor }, { url, options }) => {
      require('proxywide/global-agent').createGlobalProxyAgent(options);
      await http(url).then(() => http(url, { agent: new (moduleFor(url).Agent)() }));
      return 'GLOBAL_AGENT' in global;
    },
    { url: origin.https, options },
    { HTTP_PROXY: proxy.url, ...env },
  );
  expect([isGlobal, origin.seen.map(proxy.carried)]).toEqual([false, [true, false]]);
});

test('ca, logger and socketConnectionTimeout', async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy()];
  const silent = await rawServer((socket) => socket.resume());
  const lines = await unpatched(
    async ({ http, failure }, { url, ca, silent }) => {
      const lines = [];
      const logger = {
        debug: ({ routes }) => lines.push(routes[0]),
        error: (_, message) => lines.push(message),
      };
      const { createGlobalProxyAgent } = require('proxywide/global-agent');
      createGlobalProxyAgent({ ca: [ca], logger });
      await http(url);
      createGlobalProxyAgent({ socketConnectionTimeout: 50 }).HTTP_PROXY = silent;
      await failure(http(url));
      return lines;
    },
    { url: origin.https, ca: certificate('private-ca'), silent: `http://${silent.address}` },
    { GLOBAL_AGENT_HTTP_PROXY: proxy.url },
  );
  expect(lines).toEqual([proxy.url, `http://${silent.address}`, expect.stringContaining('in 50 ms')]);
});

test('addCACertificates adds to the trust until clearCACertificates, proxied or direct', async () => {
  const [far, near] = [
    await startOrigin({ cert: 'private' }),
    await startOrigin({ cert: 'private', name: 'localhost' }),
  ];
  const [usual, proxy] = [await startOrigin(), await startProxy()];
  const results = await unpatched(
    async ({ http }, { urls, ca }) => {
      require('proxywide/global-agent/bootstrap');
      const { globalAgent } = require('node:https');
      const get = (url) =>
        http(url, { servername: 'origin.test' }).then(
          () => 'yes',
          () => 'no',
        );
      const trusted = async () => String(await Promise.all(urls.map(get)));
      const before = await trusted();
      globalAgent.addCACertificates([ca]);
      globalAgent.addCACertificates(undefined);
      const added = await trusted();
      globalAgent.clearCACertificates();
      return [before, added, await trusted()];
    },
    { urls: [far.https, near.https, usual.https], ca: certificate('private-ca') },
    {
      GLOBAL_AGENT_HTTP_PROXY: proxy.url,
      GLOBAL_AGENT_NO_PROXY: 'localhost',
      NODE_EXTRA_CA_CERTS: '',
      PROXYWIDE_CA: certificatePath('ca'),
    },
  );
  expect(results).toEqual(['no,no,yes', 'yes,yes,yes', 'no,no,yes']);
});

describe('installed as an override of global-agent', () => {
  /** Each gives a folder from which the name resolves to us. */
  const LAYOUTS = {
    npm: () => path.dirname(copyPackage('node_modules/global-agent')),
    pnpm() {
      const copy = copyPackage('node_modules/.pnpm/proxywide@0/node_modules/proxywide');
      const store = path.join(copy, '../../..');
      fs.mkdirSync(`${store}/node_modules`);
      fs.symlinkSync(copy, `${store}/node_modules/global-agent`);
      return store;
    },
  };

  test.each([
    ['npm', "require('global-agent/bootstrap'); return GLOBAL_AGENT"],
    ['npm', "require('global-agent').bootstrap().explain('http://a.test'); return GLOBAL_AGENT"],
    ['pnpm', "require('global-agent').bootstrap(); return GLOBAL_AGENT"],
    ['npm', "return require('global-agent').createGlobalProxyAgent()"],
  ])('by %s: %s', async (layout, code) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await inChild(
      ({ http }, { code, url, proxy }) => (
        (new Function('require', code)(require).HTTP_PROXY = proxy),
        http(url)
      ),
      { cwd: LAYOUTS[layout](), input: { code, url: origin.https, proxy: proxy.url }, preload: false },
    );
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });

  test("the root's bootstrap() is global-agent's only when given its options", async () => {
    const results = await unpatched(
      async ({ proxywide }) => {
        const handle = proxywide.bootstrap();
        const before = 'GLOBAL_AGENT' in global;
        const again = proxywide.bootstrap({ environmentVariableNamespace: 'TOOL_' });
        return [
          before,
          again === handle,
          global.GLOBAL_AGENT.HTTP_PROXY,
          (await handle.explain('https://a.test')).routes,
        ];
      },
      undefined,
      { TOOL_HTTP_PROXY: 'http://proxy.test:1' },
    );
    expect(results).toEqual([false, true, 'http://proxy.test:1', ['http://proxy.test:1']]);
  });
});
