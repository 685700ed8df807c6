'use strict';
const { inChild } = require('../../support/child');
const { residentChild } = require('../../support/resident');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { closedPort, rawServer } = require('../../support/resources');

const inResidentChild = residentChild();

let names = 0;
/** A proxy whose name does not resolve, and that the child has not yet put last. */
const unknown = () => `proxy${++names}.test:1`;

describe.each([
  ['http', 'http'],
  ['http', 'https'],
  ['fetch', 'http'],
  ['fetch', 'https'],
])('with %s and an %s URL', (client, scheme) => {
  /** Posts to each origin in turn, so that each request needs a connection of its own. */
  const post = (origins, env) =>
    inResidentChild(
      async ({ clients, failure }, { client, urls }) => {
        const outcomes = [];
        for (const url of urls)
          outcomes.push(await failure(clients[client](url, { method: 'POST', body: 'once' })));
        return outcomes.map(({ unexpected, code }) => unexpected?.status ?? code);
      },
      {
        env: { NO_PROXY: '<-loopback>', ...env },
        input: { client, urls: origins.map((origin) => origin[scheme]) },
      },
    );

  test('a list moves on past proxies that are down, to direct', async () => {
    const origin = await startOrigin({ name: 'localhost' });
    const PROXYWIDE_PROXY = `127.0.0.1:${await closedPort()}, socks5h://${unknown()}, direct`;
    expect(await post([origin], { PROXYWIDE_PROXY })).toEqual([200]);
    expect(origin.seen).toMatchObject([{ size: 4, path: '/' }]);
  });

  test('a silent proxy is passed over, and then goes last', async () => {
    const [silent, proxy] = [await rawServer((socket) => socket.resume()), await startSocks()];
    const origins = [await startOrigin(), await startOrigin()];
    const env = { PROXYWIDE_PROXY: `${silent.address}, ${proxy.url}`, PROXYWIDE_TIMEOUT: '3000' };
    expect(await post(origins, env)).toEqual([200, 200]);
    expect([silent.connections, proxy.seen.length]).toEqual([1, 2]);
  });

  test('a proxy that refuses ends the list', async () => {
    const [origin, proxy] = [
      await startOrigin({ name: 'localhost' }),
      await startProxy({ check: () => ({ status: 403 }) }),
    ];
    const outcomes = await post([origin], { PROXYWIDE_PROXY: `${proxy.url}, direct` });
    expect([outcomes, origin.seen]).toEqual([[scheme === 'http' ? 403 : 'ERR_PROXY_REFUSED'], []]);
  });

  test.each([
    ['an HTTP proxy', startProxy],
    ['SOCKS', startSocks],
  ])('a chain whose second proxy is down behind %s is passed over', async (_, start) => {
    const [origin, first, other] = [await startOrigin(), await start(), await startSocks()];
    const chain = `${first.url} > 127.0.0.1:${await closedPort()}`;
    expect(await post([origin], { PROXYWIDE_PROXY: chain })).toEqual(['EHOSTUNREACH']);
    expect(await post([origin], { PROXYWIDE_PROXY: `${chain}, ${other.url}` })).toEqual([200]);
    expect(origin.seen.map(other.carried)).toEqual([true]);
  });

  test('a chain whose first proxy forbids the second ends the list', async () => {
    const [origin, first] = [await startOrigin({ name: 'localhost' }), await startSocks({ reply: 2 })];
    expect(await post([origin], { PROXYWIDE_PROXY: `${first.url} > proxy.test:1, direct` })).toEqual([
      'ERR_PROXY_REFUSED',
    ]);
  });

  test('when all are down, the last failure is the error', async () => {
    const origin = await startOrigin({ name: 'localhost' });
    expect(
      await post([origin], { PROXYWIDE_PROXY: `${unknown()}, 127.0.0.1:${await closedPort()}` }),
    ).toEqual(['ECONNREFUSED']);
    expect(origin.seen).toEqual([]);
  });

  test("a PAC script's list moves on too", async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const result = `PROXY 127.0.0.1:${await closedPort()}; PROXY ${proxy.address}`;
    expect(
      await post([origin], {
        PROXYWIDE_PROXY: `pac+data:,function FindProxyForURL() { return "${result}" }`,
      }),
    ).toEqual([200]);
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });
});

test('a proxy that failed is first again after five minutes', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const broken = await rawServer((socket) => socket.resetAndDestroy());
  await inChild(
    async ({ http }, url) => {
      for (const minutes of [0, 4.9, 0.2]) {
        globalThis.advanceClock(minutes * 60_000);
        await http(url, { agent: false });
      }
    },
    {
      env: { PROXYWIDE_PROXY: `${broken.address}, ${proxy.url}` },
      input: origin.https,
      flags: ['-r', require.resolve('../../support/clock')],
    },
  );
  expect([broken.connections, proxy.connections]).toEqual([2, 3]);
});
