'use strict';
const { cli, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

const preload = (code) => ['-r', `${temporaryDirectory({ 'a.js': code })}/a.js`];
const lock = (owner, name) => `Object.defineProperty(${owner}.prototype, '${name}', { writable: false });`;
const LOCK_CONNECT = lock("require('node:net').Socket", 'connect');

/** Resolves to what each kind of client gets: the error's code and message, or `served`. */
async function useClients({ http, fetch, failure, proxywide }, { urls, replacesConnect }) {
  const { once } = require('node:events');
  const { prototype } = require('node:net').Socket;
  const { connect } = prototype;
  proxywide.bootstrap();
  if (replacesConnect)
    prototype.connect = function (...args) {
      return connect.apply(this, args);
    };
  const overHttp2 = async (url) => {
    const session = require('node:http2').connect(url);
    await once(session, 'connect');
    await session.request({ ':path': '/' }).end().toArray();
    session.close();
  };
  const clients = [
    () => http(urls.http),
    () => http(urls.https),
    () => fetch(urls.https),
    () => fetch(urls.http, { dispatcher: new (require('undici').Agent)() }),
    () => once(new (require('ws'))(urls.wss), 'open').then(process.exit),
    () => overHttp2(urls.h2c),
    () => overHttp2(urls.https),
  ];
  const outcomes = [];
  for (const client of clients) {
    const { code, message } = await failure(client());
    outcomes.push(code ? `${code} ${message}` : 'served');
  }
  return outcomes;
}

test.each([
  ['was frozen before us', LOCK_CONNECT, false, /cannot patch net\.Socket\.prototype\.connect/],
  ['is replaced by a function that passes ours by', '', true, /connect has been replaced/],
])(
  'where connect() %s, each request that needs the proxy fails',
  async (_, before, replacesConnect, words) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const outcomes = await inChild(useClients, {
      preload: false,
      flags: preload(before),
      env: { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
      input: { urls: origin.urls, replacesConnect },
    });
    expect(outcomes).toEqual(
      Array(7).fill(expect.stringMatching(new RegExp(`^ERR_PROXY_CONFIG .*${words.source}`))),
    );
    expect(origin.seen).toEqual([]);
  },
);

test.each([
  ['connect', LOCK_CONNECT],
  ['addRequest', `require('node:https'); ${lock("require('node:http').Agent", 'addRequest')}`],
  ['onSocket', lock("require('node:http').ClientRequest", 'onSocket')],
])(
  'where %s cannot be patched, doctor and a warning say so, and a bypassed host is served',
  async (part, code) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const [flags, env] = [preload(code), { HTTP_PROXY: proxy.url }];
    const { result, stderr } = await runScenario(
      async ({ http, failure }, url) => [
        (await http(url)).status,
        (await failure(http(url.replace('localhost', 'origin.test')))).code,
      ],
      { flags, env, input: origin.http },
    );
    const said = new RegExp(`cannot patch .*${part}`);
    expect([result, stderr, proxy.connections]).toEqual([
      [200, 'ERR_PROXY_CONFIG'],
      expect.stringMatching(said),
      0,
    ]);
    const doctor = await cli(['doctor', 'http://origin.test'], {
      env: { ...env, NODE_OPTIONS: flags.join(' ') },
    });
    expect(doctor).toMatchObject({ code: 1, stdout: expect.stringMatching(said) });
  },
);

test('a library that wraps connect() in turn leaves each request its route', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  await inChild(
    async ({ http, fetch }, urls) => {
      const { prototype } = require('node:net').Socket;
      const { connect } = prototype;
      prototype.connect = function (...args) {
        return connect.apply(this, args);
      };
      for (const url of [urls.http, urls.https]) await http(url).then(() => fetch(url));
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' }, input: origin.urls },
  );
  expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
});

test('an untested release takes the loopback way, and doctor says so', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const [flags, env] = [['-r', require.resolve('../support/untested-node')], { ALL_PROXY: proxy.url }];
  const listened = await inChild(
    async ({ http, fetch }, urls) => {
      let count = 0;
      require('node:diagnostics_channel').subscribe('net.server.socket', () => count++);
      for (const url of [urls.http, urls.https]) await http(url).then(() => fetch(url));
      return count;
    },
    { flags, env, input: origin.urls },
  );
  expect([origin.seen.map(proxy.carried), listened]).toEqual([Array(4).fill(true), 4]);
  const { stdout } = await cli(['doctor', origin.https], { env: { ...env, NODE_OPTIONS: flags.join(' ') } });
  expect(stdout).toMatch(/Node 99.0.0 is not among the releases/);
});

test("the user's own global agent and dispatcher are kept, and start-up loads neither undici nor TLS", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const result = await inChild(
    async ({ http, fetch }, url) => {
      const loaded = process.moduleLoadList.filter((name) => /undici|NativeModule (tls|https)$/.test(name));
      const [https, undici] = [require('node:https'), require('undici6')];
      const [agent, dispatcher] = [new https.Agent({ keepAlive: true }), new undici.Agent()];
      let connects = 0;
      https.globalAgent = agent;
      undici.setGlobalDispatcher(dispatcher.on('connect', () => connects++));
      await http(url).then(() => (parseInt(process.versions.node) >= 26 ? undici.request(url) : fetch(url)));
      return [
        loaded,
        https.globalAgent === agent,
        agent.totalSocketCount,
        undici.getGlobalDispatcher() === dispatcher,
        connects,
      ];
    },
    { env: { HTTPS_PROXY: proxy.url }, input: origin.https },
  );
  expect([result, origin.seen.map(proxy.carried)]).toEqual([
    [[], true, 1, true, 1],
    [true, true],
  ]);
});
