'use strict';
const { execFileSync } = require('node:child_process');
const net = require('node:net');
const { EDGE_RELEASES, NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { REGISTER, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { rawServer } = require('../support/resources');

jest.setTimeout(120_000);

describe.each(NODE_RELEASES.slice(1))('on Node %s', (release) => {
  const node = nodePath(release);

  test.each([
    ['-r', startProxy],
    ['-r', startSocks],
    ['--import', startProxy],
  ])(
    'beside NODE_USE_ENV_PROXY=1 under %s, every client makes one hop by our rules (%p)',
    async (flag, start) => {
      const [origin, named, outranked] = [
        await startOrigin(),
        await start({ login: 'ada:x' }),
        await start(),
      ];
      const cells = cellsFor(String(execFileSync(node, ['--version'])).trim());
      const env = {
        NODE_USE_ENV_PROXY: '1',
        HTTP_PROXY: outranked.url,
        HTTPS_PROXY: outranked.url,
        PROXYWIDE_PROXY: named.url,
      };
      const verdicts = await runMatrix(cells, origin, named.carried, {
        node,
        env,
        preload: false,
        flags: [flag, REGISTER],
      });
      expect([verdicts, outranked.connections]).toEqual([all(cells, 'proxied'), 0]);
    },
  );

  describe.each(['proxywide', 'the other'])('when %s loads first', (first) => {
    test('undici 8 is routed', async () => {
      const [origin, proxy] = [await startOrigin(), await startProxy()];
      await inChild(
        async ({ proxywide, fetch }, { first, url }) => {
          if (first === 'proxywide') proxywide.bootstrap();
          const undici = require('undici8');
          proxywide.bootstrap();
          await (await undici.fetch(url)).json().then(() => fetch(url));
        },
        { node, env: { ALL_PROXY: proxy.url }, input: { first, url: origin.https }, preload: false },
      );
      expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
    });
  });

  test('createAgent() and createDispatcher() work, and configure() moves pooled traffic', async () => {
    const [origin, first, second] = [await startOrigin(), await startProxy(), await startSocks()];
    await inChild(
      async ({ proxywide, http, fetch }, { urls, proxies }) => {
        for (const proxy of proxies) {
          proxywide.bootstrap({ proxy });
          for (const url of [urls.http, urls.https]) {
            await http(url).then(() => fetch(url));
            await http(url, { agent: proxywide.createAgent({ proxy }) });
            await fetch(url, { dispatcher: proxywide.createDispatcher({ proxy }) });
          }
        }
      },
      { node, input: { urls: origin.urls, proxies: [first.url, second.url] }, preload: false },
    );
    expect(origin.seen.map((entry, at) => (at < 8 ? first : second).carried(entry))).toEqual(
      Array(16).fill(true),
    );
  });
});

test("Node 26's fetch keeps HTTP/2", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    ({ fetch, proxywide }, url) =>
      fetch(url).then(() => fetch(url, { dispatcher: proxywide.createDispatcher() })),
    {
      node: nodePath('26'),
      env: { HTTPS_PROXY: proxy.url },
      input: origin.https,
    },
  );
  expect(origin.seen.map((entry) => [entry.version, proxy.carried(entry)])).toEqual(
    Array(2).fill(['2.0', true]),
  );
});

test('a child on an unsupported Node starts, with one warning', async () => {
  const { result, stderr } = await runScenario(
    (_, node) => String(require('node:child_process').execFileSync(node, ['-p', '6 * 7'])),
    {
      input: nodePath(EDGE_RELEASES.unsupported),
    },
  );
  expect([result, stderr.match(/needs Node/g)]).toEqual(['42\n', ['needs Node']]);
});

test.each(NODE_RELEASES)(
  "on Node %s, a target's first bytes may come with the proxy's answer",
  async (release) => {
    const origin = await startOrigin();
    const proxy = await rawServer((client) =>
      client.once('data', () => {
        const upstream = net.connect(new URL(origin.h2c).port, '127.0.0.1').on('error', () => {});
        upstream.once('data', (first) => {
          client.write(Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\n\r\n'), first]));
          upstream.pipe(client).pipe(upstream);
        });
      }),
    );
    const cells = cellsFor('22.0.0').filter(({ scheme }) => scheme === 'h2c');
    const options = { node: nodePath(release), env: { ALL_PROXY: proxy.address } };
    // Only this proxy knows the origin's name.
    expect(await runMatrix(cells, origin, () => true, options)).toEqual(all(cells, 'proxied'));
    expect(proxy.connections).toBe(2);
  },
);
