'use strict';
const { runScenario } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { certificate, closedPort, identity, rawServer } = require('../../support/resources');
const { residentChild } = require('../../support/resident');
const { dial } = require('../../support/wire');

const inChild = residentChild();
const unpatched = (scenario, input, env) => inChild(scenario, { input, env, preload: false });

describe.each([
  ['an HTTP proxy', () => startProxy({ login: 'ada:x' })],
  ['an HTTPS proxy', () => startProxy({ login: 'ada:x', tls: true })],
  ['SOCKS', () => startSocks({ login: 'ada:x' })],
])('through %s', (_, start) => {
  test('one agent serves http, https, ws, got and axios', async () => {
    const [origin, proxy] = [await startOrigin(), await start()];
    await unpatched(
      async ({ proxywide, http }, urls) => {
        const agent = proxywide.createAgent();
        const { got } = await import('got');
        for (const url of [urls.http, urls.https]) {
          await http(url, { agent });
          await got(url, { agent: { http: agent, https: agent } });
          await require('axios').get(url, { httpAgent: agent, httpsAgent: agent, proxy: false });
        }
        for (const url of [urls.ws, urls.wss]) {
          const socket = new (require('ws'))(url, { agent });
          await require('node:events').once(socket, 'open');
          socket.close();
        }
      },
      origin.urls,
      { ALL_PROXY: proxy.url },
    );
    expect(origin.seen.map(proxy.carried)).toEqual(Array(8).fill(true));
  });

  test("a dispatcher serves Node's fetch and undici's, and keeps connections alive", async () => {
    const [origin, proxy] = [await startOrigin(), await start()];
    await unpatched(
      async ({ proxywide, fetch, sleep }, { urls, proxy }) => {
        const dispatcher = proxywide.createDispatcher({ proxy });
        for (const url of [urls.http, urls.https]) {
          await fetch(url, { dispatcher, method: 'POST', body: 'x' }).then(() => sleep(10));
          await (await require('undici').fetch(url, { dispatcher })).json().then(() => sleep(10));
          await (await dispatcher.request({ origin: url, path: '/', method: 'GET' })).body.json();
        }
        await dispatcher.close();
      },
      { urls: origin.urls, proxy: proxy.url },
    );
    // Node 26's fetch offers HTTP/2, and so has pools of its own.
    const connections = parseInt(process.versions.node) >= 26 ? 4 : 2;
    expect([origin.seen.map(proxy.carried), proxy.connections]).toEqual([Array(6).fill(true), connections]);
  });
});

test.each([['https'], ['http'], ['http', 'https']].map((modules) => [modules]))(
  'as the global agent of %j, it keeps https encrypted and http plain',
  async (modules) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await runScenario(
      async ({ proxywide, responseTo }, { urls, proxy, modules }) => {
        const agent = proxywide.createAgent({ proxy, keepAlive: false });
        for (const name of modules) require(name).globalAgent = agent;
        for (const name of ['https', 'http']) {
          const { hostname: host, port } = new URL(urls[name]);
          const own = modules.includes(name) ? {} : { agent };
          await responseTo(require(name).get({ host, port, ...own }));
          await responseTo(require(name).get(urls[name], own));
        }
      },
      { input: { urls: origin.urls, proxy: proxy.url, modules }, preload: false },
    );
    expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
    expect(proxy.seen.map(({ method }) => method)).toEqual(['CONNECT', 'CONNECT', 'GET', 'GET']);
  },
);

test('neither patches anything', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  await unpatched(
    async ({ proxywide, http, fetch }, url) => {
      await http(url, { agent: proxywide.createAgent() });
      await fetch(url, { dispatcher: proxywide.createDispatcher() });
      await http(url).then(() => fetch(url));
    },
    origin.https,
    { HTTPS_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true, false, false]);
});

test('under the preload, each follows its own options', async () => {
  const [origin, theirs, ours] = [await startOrigin(), await startSocks(), await startProxy()];
  await inChild(
    async ({ proxywide, http, fetch }, { urls, proxy }) => {
      for (const url of [urls.http, urls.https]) {
        await http(url, { agent: proxywide.createAgent({ proxy }) });
        await fetch(url, { dispatcher: proxywide.createDispatcher({ proxy }) });
      }
    },
    { env: { ALL_PROXY: ours.url }, input: { urls: origin.urls, proxy: theirs.url } },
  );
  expect([origin.seen.map(theirs.carried), ours.connections]).toEqual([Array(4).fill(true), 0]);
});

test('the usual options hold: TLS identity, pool size, and an address as the target', async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private', name: '127.0.0.1' }), await startProxy()];
  await unpatched(
    async ({ proxywide, http, fetch }, { url, tls }) => {
      const agent = proxywide.createAgent({ ...tls, maxSockets: 2 });
      const dispatcher = proxywide.createDispatcher({ connect: tls, connections: 1 });
      await Promise.all([1, 2, 3, 4].flatMap(() => [http(url, { agent }), fetch(url, { dispatcher })]));
    },
    { url: origin.https, tls: { ca: certificate('private-ca'), ...identity('client') } },
    { HTTPS_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
  );
  expect([origin.seen.filter(({ clientName }) => clientName).length, proxy.connections]).toEqual([8, 3]);
});

test('failures are ProxyErrors, and an abort closes the set-up', async () => {
  const silent = await rawServer((socket) => socket.resume());
  const outcomes = await unpatched(
    async ({ proxywide, http, fetch, failure }, proxies) => {
      const attempts = proxies.flatMap((proxy) => [
        http('https://origin.test', {
          agent: proxywide.createAgent({ proxy }),
          signal: AbortSignal.timeout(1000),
        }),
        fetch('https://origin.test', {
          dispatcher: proxywide.createDispatcher({ proxy }),
          signal: AbortSignal.timeout(1000),
        }),
      ]);
      return (await Promise.all(attempts.map(failure))).map(({ name }) => name);
    },
    [`127.0.0.1:${await closedPort()}`, silent.address],
    { PROXYWIDE_TIMEOUT: '600000' },
  );
  expect(outcomes).toEqual(['ProxyError', 'ProxyError', 'AbortError', 'TimeoutError']);
});

test.each(['fetch', 'request'])(
  'the abort of every %s closes the set-ups, and that of some closes none',
  async (client) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const slow = await rawServer((socket) =>
      setTimeout(() => socket.pipe(dial(proxy.port)).pipe(socket), 300),
    );
    const silent = await rawServer((socket) => socket.resume());
    const names = await runScenario(
      async ({ proxywide, failure, sleep }, { client, url, proxies }) => {
        const undici = require('undici');
        const burst = async (proxy, aborted) => {
          proxywide.bootstrap({ proxy, timeout: 600_000 });
          const jobs = [1, 2, 3].map(() => new AbortController());
          const ends = jobs.map(({ signal }) =>
            failure(undici[client](`${url}/?status=204`, { signal }).then(() => {})),
          );
          await sleep(30);
          for (const job of jobs.slice(0, aborted)) job.abort();
          return (await Promise.all(ends)).map(({ name }) => name ?? 'served');
        };
        return [await burst(proxies[0], 2), await burst(proxies[1], 3)];
      },
      { preload: false, input: { client, url: origin.https, proxies: [slow.address, silent.address] } },
    );
    expect(names.result).toEqual([['AbortError', 'AbortError', 'served'], Array(3).fill('AbortError')]);
  },
);

test('inspecting either shows no password', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
  const shown = await unpatched(
    async ({ proxywide, http, fetch }, { url, proxy }) => {
      const [agent, dispatcher] = [proxywide.createAgent({ proxy }), proxywide.createDispatcher({ proxy })];
      await http(url, { agent }).then(() => fetch(url, { dispatcher }));
      return require('node:util').inspect([agent, dispatcher], { depth: 12, showHidden: true });
    },
    { url: origin.https, proxy: proxy.url },
  );
  expect(shown).not.toMatch(/hunter2|YWRhOmh1bnRlcjI/);
});

test("another package's way to name the proxy throws, and does not mean direct", async () => {
  const codes = await unpatched(({ proxywide }) => {
    const url = 'http://proxy.test:1';
    const mistakes = [url, new URL(url), { uri: url }, { proxyUrl: url }, { getProxyForUrl: () => url }];
    return [proxywide.createAgent, proxywide.createDispatcher, proxywide.createRelay].flatMap((create) =>
      mistakes.map((mistake) => {
        try {
          return typeof create(mistake);
        } catch (error) {
          return error.code;
        }
      }),
    );
  });
  expect(codes).toEqual(Array(15).fill('ERR_PROXY_CONFIG'));
});

test('connect() takes the options too', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startSocks()];
  await unpatched(
    async ({ proxywide, converse }, options) =>
      converse(await proxywide.connect(options), 'GET / HTTP/1.0\r\n\r\n'),
    { host: '127.0.0.1', port: origin.ports.http, proxy: proxy.url, noProxy: '<-loopback>' },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});
