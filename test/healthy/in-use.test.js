'use strict';
// The freeze check, configure() and stop() close nothing that is in use.
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');

/** Under this, `advanceClock()` is a freeze that takes no time. */
const flags = ['-r', require.resolve('../support/clock')];

test.each(['a freeze', 'configure()', 'stop()'])('%s leaves open what is in use', async (event) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const alive = await inChild(
    async ({ proxywide, http, fetch, sleep }, { urls, event }) => {
      const handle = proxywide.bootstrap();
      const { once } = require('node:events');
      const [https, WebSocket, undici] = [require('node:https'), require('ws'), require('undici')];
      const agents = [
        undefined,
        new https.Agent(),
        new https.Agent({ keepAlive: true }),
        proxywide.createAgent(),
      ];
      const sockets = [
        ...agents.map((agent) => new WebSocket(urls.wss, { agent })),
        new undici.WebSocket(urls.wss),
      ];
      await Promise.all(sockets.map((socket) => once(socket, 'open')));
      const session = require('node:http2').connect(urls.https);
      const overSession = () => session.request({ ':path': '/' }).end().toArray();
      await overSession();
      const slow = `${urls.https}/?delay=300`;
      const dispatcher = new undici.Agent({ allowH2: true });
      const underWay = [
        http(slow),
        fetch(slow),
        undici.request(slow, { dispatcher }).then(({ body }) => body.json()),
      ];
      await sleep(150);

      if (event === 'a freeze') globalThis.advanceClock(5000);
      else if (event === 'stop()') handle.stop();
      else proxywide.bootstrap({ timeout: 9000 });
      await Promise.all([...underWay, sleep(300)]);
      await overSession().then(() => session.close());
      const echoes = sockets.map(async (socket) => {
        if (socket.readyState !== socket.OPEN) return false;
        socket.send('echo');
        await once(socket, 'message');
        socket.close();
        return true;
      });
      await dispatcher.close();
      return Promise.all(echoes);
    },
    { env: { ALL_PROXY: proxy.url }, input: { urls: origin.urls, event }, flags, preload: false },
  );
  expect(alive).toEqual(Array(5).fill(true));
  expect(origin.seen.filter((entry) => !proxy.carried(entry))).toEqual([]);
});

test.each(['undici6', 'undici'])(
  "the idle HTTP/2 session of %s's global dispatcher gives way after a freeze, and to a new route",
  async (name) => {
    const [origin, first, second] = [await startOrigin(), await startProxy(), await startProxy()];
    await inChild(
      async ({ proxywide, sleep }, { name, url, second }) => {
        const { Agent, request, setGlobalDispatcher, getGlobalDispatcher } = require(name);
        setGlobalDispatcher(new Agent({ allowH2: true }));
        const get = () =>
          request(url)
            .then(({ body }) => body.json())
            .then(() => sleep(20));
        proxywide.bootstrap();
        await get().then(get);
        globalThis.advanceClock(5000);
        await get();
        proxywide.bootstrap({ proxy: second });
        await get();
        await getGlobalDispatcher().close();
      },
      {
        env: { ALL_PROXY: first.url },
        input: { name, url: origin.https, second: second.url },
        flags,
        preload: false,
      },
    );
    expect([origin.seen.map(({ version }) => version), first.connections, second.connections]).toEqual([
      Array(4).fill('2.0'),
      2,
      1,
    ]);
  },
);

test.each([
  [3500, 4],
  [4500, 8],
])('after a pause of %i ms, four clients have made %i tunnels', async (ms, tunnels) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    async ({ proxywide, http, fetch, sleep }, { url, ms }) => {
      const [agent, dispatcher] = [proxywide.createAgent(), proxywide.createDispatcher()];
      const all = () =>
        Promise.all([http(url), fetch(url), http(url, { agent }), fetch(url, { dispatcher })]);
      await all().then(() => sleep(20));
      globalThis.advanceClock(ms);
      await all();
    },
    { env: { ALL_PROXY: proxy.url }, input: { url: origin.https, ms }, flags },
  );
  expect(proxy.connections).toBe(tunnels);
});

test("the connection of undici's first request() is used again", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    async ({ sleep }, url) => {
      for (let count = 0; count < 3; count++)
        await (await require('undici').request(url)).body.dump().then(() => sleep(10));
    },
    { env: { ALL_PROXY: proxy.url }, input: origin.https },
  );
  expect([origin.seen.map(proxy.carried), proxy.connections]).toEqual([Array(3).fill(true), 1]);
});

test.each(['a freeze', 'configure()'])(
  "dropping pools for %s leaves undici's count of connections whole",
  async (event) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const balances = await inChild(
      async ({ proxywide, sleep }, { url, event }) => {
        const { Agent, fetch, setGlobalDispatcher } = require('undici');
        const balances = [];
        for (const dispatcher of [new Agent(), new Agent({ connections: 1 }), proxywide.createDispatcher()]) {
          let open = 0;
          setGlobalDispatcher(dispatcher);
          dispatcher.on('connect', () => open++).on('disconnect', () => open--);
          for (let count = 0; count < 24; count++) {
            if (count === 4 && event === 'a freeze') globalThis.advanceClock(5000);
            else if (count === 4) proxywide.bootstrap({ timeout: 9000 });
            await (await fetch(url, { dispatcher })).arrayBuffer();
          }
          await dispatcher.close().then(() => sleep(20));
          balances.push(open);
        }
        return balances;
      },
      { env: { ALL_PROXY: proxy.url }, input: { url: origin.https, event }, flags },
    );
    expect(balances).toEqual([0, 0, 0]);
    // Two connections for each pool, and two more after the event.
    expect(proxy.connections).toBeLessThanOrEqual(12);
  },
);
