'use strict';
// The freeze check, configure() and stop() close only what a pool lists as free.
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');

/** Under this, `advanceClock()` is a freeze that takes no time. */
const flags = ['-r', require.resolve('../support/clock')];

test.each(['a freeze', 'configure()', 'stop()'])('%s leaves open what is in use', async (event) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const alive = await inChild(
    async ({ proxywide, http, fetch, sleep }, { urls, event }) => {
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
      else if (event === 'stop()') proxywide.bootstrap().stop();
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
    { env: { ALL_PROXY: proxy.url }, input: { urls: origin.urls, event }, flags },
  );
  expect(alive).toEqual(Array(5).fill(true));
  expect(origin.seen.filter((entry) => !proxy.carried(entry))).toEqual([]);
});

test.each(['undici6', 'undici'])(
  "%s's HTTP/2 session outlives a freeze, and gives way to a new route without an error",
  async (name) => {
    const [origin, first, second] = [await startOrigin(), await startProxy(), await startProxy()];
    await inChild(
      async ({ proxywide, sleep }, { name, url, second }) => {
        const { Agent, request } = require(name);
        const dispatcher = new Agent({ allowH2: true, connections: 1 });
        const get = () =>
          request(url, { dispatcher })
            .then(({ body }) => body.json())
            .then(() => sleep(20));
        await get();
        globalThis.advanceClock(5000);
        await get();
        proxywide.bootstrap({ proxy: second });
        await get();
        await dispatcher.close();
      },
      { env: { ALL_PROXY: first.url }, input: { name, url: origin.https, second: second.url }, flags },
    );
    expect([origin.seen.map(({ version }) => version), first.connections, second.connections]).toEqual([
      Array(3).fill('2.0'),
      1,
      1,
    ]);
  },
);

test.each(['a freeze', 'configure()'])(
  "closing idle sockets for %s leaves undici's pools whole",
  async (event) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const balances = await inChild(
      async ({ proxywide, sleep }, { url, event }) => {
        const { Agent, fetch } = require('undici');
        const balances = [];
        for (const dispatcher of [new Agent(), new Agent({ connections: 1 }), proxywide.createDispatcher()]) {
          let open = 0;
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
