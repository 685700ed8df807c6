'use strict';
// The engine with real proxies, and its long runs: bodies of 1 GiB, and every Node client through the relay.
const { createRelay } = require('../..');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { startSquid, startTinyproxy } = require('../support/real-proxies');
const { onClose } = require('../support/resources');

/** Sends 1 GiB, waits, and then reads 1 GiB. `relay` and `takeover` stand for a client that aims at that proxy. */
async function streamBothWays({ proxywide }, { url, client }) {
  let [peak, received] = [0, 0];
  const watch = setInterval(() => (peak = Math.max(peak, process.memoryUsage.rss())), 20);
  const body = require('node:stream').Readable.from(Array(2 ** 14).fill(Buffer.alloc(2 ** 16)));
  const path = `${url}/?bytes=${2 ** 30}`;
  const relay = client === 'relay' ? proxywide.createRelay() : undefined;
  const aim = { relay: (await relay?.listen())?.url, takeover: process.env.HTTP_PROXY }[client];
  const send = (resolve) =>
    require('node:http').request(aim ?? path, { method: 'PUT', ...(aim && { path }) }, resolve);
  const response =
    client === 'undici'
      ? (await require('undici').request(path, { method: 'PUT', body })).body
      : await new Promise((resolve) => body.pipe(send(resolve)));
  await new Promise((resolve) => setTimeout(resolve, 1000));
  for await (const chunk of response) received += chunk.length;
  clearInterval(watch);
  await relay?.close();
  return { peak, received };
}

test.each(['http', 'undici', 'takeover', 'relay'])(
  '%s streams 1 GiB up and down in flat memory',
  async (client) => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
    const result = await inChild(streamBothWays, {
      env: { HTTP_PROXY: proxy.url },
      input: { url: origin.http, client },
    });
    expect([origin.seen.map(proxy.carried), origin.seen[0].size, result.received]).toEqual([
      [true],
      2 ** 30,
      2 ** 30,
    ]);
    expect(result.peak).toBeLessThan(300 * 2 ** 20);
  },
  180_000,
);

test.each(['http', 'socks5h'])(
  'every Node client gets through a relay to which it speaks %s',
  async (protocol) => {
    const [origin, proxy, cells] = [await startOrigin(), await startSocks(), cellsFor(process.version)];
    const relay = createRelay({ proxy: proxy.url });
    onClose(() => relay.close());
    const env = { PROXYWIDE_PROXY: `${protocol}://127.0.0.1:${(await relay.listen()).port}` };
    expect(await runMatrix(cells, origin, proxy.carried, { env })).toEqual(all(cells, 'proxied'));
  },
  90_000,
);

test.each([
  [
    'Squid, which admits by the header,',
    () => startSquid({ rules: ['acl keyed req_header X-Key ^k-1$', 'http_access deny !keyed'] }),
  ],
  ['Tinyproxy', startTinyproxy],
])(
  '%s keeps proxyHeaders from the origin, and costs no POST',
  async (_, start) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await start()];
    const statuses = await inChild(
      async ({ clients }, url) => {
        const statuses = [];
        for (const send of Object.values(clients))
          for (let nth = 0; nth < 100; nth++)
            statuses.push((await send(url, nth % 3 ? { method: 'POST', body: 'once' } : {})).status);
        return statuses;
      },
      {
        env: { HTTP_PROXY: proxy.url, NO_PROXY: '<-loopback>', PROXYWIDE_HEADERS: 'X-Key: k-1' },
        input: origin.http,
      },
    );
    expect(statuses).toEqual(Array(200).fill(200));
    expect(origin.seen.map((entry) => [proxy.carried(entry), entry.headers['x-key']])).toEqual(
      Array(200).fill([true, undefined]),
    );
  },
  60_000,
);
