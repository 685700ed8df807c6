'use strict';
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');

async function forwarded(scenario, input) {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const result = await inChild(scenario, {
    env: { HTTP_PROXY: proxy.url },
    input: { url: origin.http, ...input },
  });
  return { result, origin, proxy };
}

test('headers given as an array', async () => {
  const { result, origin, proxy } = await forwarded(({ http }, { url }) =>
    http(`${url}/a`, { headers: ['Host', new URL(url).host, 'X-A', '1', 'X-A', '2'] }),
  );
  expect(result.body.headers['x-a']).toBe('1, 2');
  expect(proxy.lines()).toEqual([`GET ${origin.http}/a`]);
});

test('Expect: 100-continue', async () => {
  const { result, proxy } = await forwarded(({ responseTo }, { url }) => {
    const request = require('node:http').request(url, { method: 'PUT', headers: { expect: '100-continue' } });
    return responseTo(request.on('continue', () => request.end('body')));
  });
  expect([result.body.size, proxy.seen.length]).toEqual([4, 1]);
});

test('HEAD, 204 and 304 leave the connection fit for the next request', async () => {
  const { result, proxy } = await forwarded(async ({ http }, { url }) => [
    (await http(url, { method: 'HEAD' })).status,
    (await http(`${url}/?status=204`)).status,
    (await http(`${url}/?status=304`)).status,
    (await http(url, { method: 'POST', body: 'GET / HTTP/1.1\r\n\r\n' })).body.size,
  ]);
  expect([result, proxy.connections]).toEqual([[200, 204, 304, 18], 1]);
});

test('pipelined requests each get their own response', async () => {
  const { result } = await forwarded((_, { url }) => {
    const client = new (require('undici').Client)(url, { pipelining: 5 });
    const get = async (path) =>
      (await (await client.request({ path, method: 'GET', blocking: false })).body.json()).path;
    return Promise.all(['/1', '/2', '/3', '/4'].map(get));
  });
  expect(result).toEqual(['/1', '/2', '/3', '/4']);
});

test.each(['http', 'undici'])(
  '%s streams 1 GiB up and down in flat memory',
  async (client) => {
    const { result, origin } = await forwarded(
      async (_, { url, client }) => {
        const { Readable } = require('node:stream');
        const block = Buffer.alloc(2 ** 16);
        let [peak, received] = [0, 0];
        const watch = setInterval(() => (peak = Math.max(peak, process.memoryUsage.rss())), 20);
        const body = Readable.from(Array(2 ** 14).fill(block));
        const target = `${url}/?bytes=${2 ** 30}`;
        const response = await (client === 'http'
          ? new Promise((resolve) =>
              body.pipe(require('node:http').request(target, { method: 'PUT' }, resolve)),
            )
          : require('undici')
              .request(target, { method: 'PUT', body })
              .then(({ body }) => body));
        await new Promise((resolve) => setTimeout(resolve, 1000));
        for await (const chunk of response) received += chunk.length;
        clearInterval(watch);
        return { peak, received };
      },
      { client },
    );
    expect([origin.seen[0].size, result.received]).toEqual([2 ** 30, 2 ** 30]);
    expect(result.peak).toBeLessThan(300 * 2 ** 20);
  },
  180_000,
);

test('a connection to an HTTPS proxy can be given up at the very end of its handshake', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ tls: true })];
  // The header comes too late for the agent, so the forwarder finds that it needs a tunnel instead.
  const scenario = async (_, url) => {
    const request = require('node:http').request(url);
    const key = Buffer.alloc(16).toString('base64');
    const headers = {
      connection: 'upgrade',
      upgrade: 'websocket',
      'sec-websocket-key': key,
      'sec-websocket-version': 13,
    };
    for (const [name, value] of Object.entries(headers)) request.setHeader(name, value);
    const [response, socket] = await require('node:events').once(request.end(), 'upgrade');
    socket.destroy();
    return response.statusCode;
  };
  expect(await inChild(scenario, { input: origin.http, env: { HTTP_PROXY: proxy.url } })).toBe(101);
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});
