'use strict';
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');
const { doctorsNotes, expectRoutedWithout } = require('./private-parts');

// The interop tests take away each part by itself.
test('on a Node without any of its private parts, each request takes its route', () =>
  expectRoutedWithout('all'));

test('doctor names each missing part, and none on a Node that has them all', async () => {
  const notes = (await doctorsNotes('all')).join('\n');
  for (const part of [
    'kReinitializeHandle',
    'undici:client:beforeConnect',
    'undici:request:create',
    'Socket.prototype.connect',
    'addRequest',
    'onSocket',
    'moduleLoadList',
    'spawn_sync',
    'Module._cache',
    'addCACert',
    '_wrapHandle',
    'Node 99',
  ])
    expect(notes).toContain(part);
  expect(await doctorsNotes('')).toEqual([]);
});

test('where no dial can be patched, http is routed, and fetch fails with the name of what is frozen', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const freeze = `const net = require('node:net'); [net, require('node:tls')].forEach(Object.freeze);
    Object.defineProperty(net.Socket.prototype, 'connect', { writable: false });`;
  const errors = await inChild(
    async ({ http, fetch, failure }, urls) => {
      await http(urls.http).then(() => http(urls.https));
      const dispatcher = new (require('undici').Agent)();
      return [await failure(fetch(urls.https)), await failure(fetch(urls.http, { dispatcher }))];
    },
    {
      flags: ['-r', `${temporaryDirectory({ 'a.js': freeze })}/a.js`],
      env: { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
      input: origin.urls,
    },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  expect(errors).toMatchObject(
    Array(2).fill({
      code: 'ERR_PROXY_CONFIG',
      message: expect.stringContaining('net.Socket.prototype.connect'),
    }),
  );
});

test("a library that replaces the socket's connect() without calling ours does not send http direct", async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  await inChild(
    async ({ http, proxywide }, urls) => {
      const { prototype } = require('node:net').Socket;
      const { connect } = prototype;
      proxywide.bootstrap();
      prototype.connect = function (...args) {
        return connect.apply(this, args);
      };
      await http(urls.http).then(() => http(urls.https));
    },
    { preload: false, env: { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' }, input: origin.urls },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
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

test('createAgent() refuses clearly on a Node whose agents have no addRequest', async () => {
  const error = await inChild(
    async ({ proxywide, failure }) => {
      delete require('node:http').Agent.prototype.addRequest;
      return failure(Promise.resolve().then(() => proxywide.createAgent()));
    },
    { preload: false },
  );
  expect(error).toMatchObject({ code: 'ERR_PROXY_CONFIG', message: expect.stringContaining('addRequest') });
});

test('createDispatcher() works on an undici whose single files have moved', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const [status, refused] = await inChild(
    async ({ proxywide }, { url, proxy }) => {
      const { prototype } = require('node:module');
      const [original, refused] = [prototype.require, []];
      prototype.require = function (name) {
        if (name.startsWith('undici/')) throw new Error(`moved: ${refused.push(name)}`);
        return original.call(this, name);
      };
      const dispatcher = proxywide.createDispatcher({ proxy });
      const { statusCode, body } = await dispatcher.request({ origin: url, path: '/', method: 'GET' });
      await body.dump();
      return [statusCode, refused.length];
    },
    { preload: false, input: { url: origin.http, proxy: proxy.url } },
  );
  expect([status, refused, origin.seen.map(proxy.carried)]).toEqual([200, 1, [true]]);
});
