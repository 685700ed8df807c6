'use strict';
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');
const { residentChild } = require('../../support/resident');
const { ok, scripted } = require('../../support/wire');

const inChild = residentChild();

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

test("what a client's own parser takes reaches it: a large head, a status of 999, and bare line feeds", async () => {
  const replies = {
    large: ok('a', `X: ${'x'.repeat(200_000)}\r\n`),
    status: 'HTTP/1.1 999 Denied\r\nContent-Length: 1\r\n\r\na',
    lenient: 'HTTP/1.1 200 OK\nContent-Length: 1\nX: \x01\n\na',
  };
  const proxy = await scripted((head) => replies[/test\/(\w+)/.exec(head)[1]]);
  const results = await inChild(
    async ({ http }) => [
      await http('http://origin.test/large', { maxHeaderSize: 300_000 }),
      await http('http://origin.test/status'),
      await http('http://origin.test/lenient', { insecureHTTPParser: true }),
    ],
    { env: { HTTP_PROXY: proxy.url } },
  );
  expect(results).toEqual([200, 999, 200].map((status) => ({ status, body: 'a' })));
});

test.each(['http', 'fetch'])(
  '%s loses no POST to a proxy that closes after each response unannounced',
  async (client) => {
    const proxy = await scripted((_, socket) => void socket.end(ok('a')));
    const statuses = await inChild(
      async ({ clients }, client) => {
        const statuses = [];
        for (let nth = 0; nth < 30; nth++) {
          const options = nth % 3 === 0 ? {} : { method: nth % 2 ? 'POST' : 'PUT', body: 'once' };
          statuses.push((await clients[client](`http://origin.test/${nth}`, options)).status);
        }
        return statuses;
      },
      { env: { HTTP_PROXY: proxy.url }, input: client },
    );
    expect([statuses, new Set(proxy.lines()).size, proxy.seen.length]).toEqual([Array(30).fill(200), 30, 30]);
  },
);

test('a client that aims at the proxy gets the last bytes of an upgrade that ends at once', async () => {
  const switched = 'HTTP/1.1 101 Now\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\nlast';
  const proxy = await scripted((_, socket, nth) =>
    nth === 1 ? 'HTTP/1.1 200 OK\r\n\r\n' : socket.end(switched),
  );
  const text = await inChild(
    async (_, port) => {
      const options = {
        host: '127.0.0.1',
        port,
        path: 'http://origin.test/',
        headers: { connection: 'upgrade', upgrade: 'x' },
      };
      const [, socket, first] = await require('node:events').once(
        require('node:http').get(options),
        'upgrade',
      );
      return first + (await socket.toArray()).join('');
    },
    { env: { HTTP_PROXY: proxy.url }, input: proxy.port },
  );
  expect([text, proxy.lines()]).toEqual(['last', ['CONNECT origin.test:80', 'GET /']]);
});

test('a client that aims at the proxy answers its 407 and gets a tunnel, when we have no login', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const result = await inChild(
    async ({ converse }, { port, path }) => {
      const connect = (headers) =>
        require('node:events').once(
          require('node:http').request({ host: '127.0.0.1', port, method: 'CONNECT', path, headers }).end(),
          'connect',
        );
      const [{ statusCode, headers }, refused] = await connect({});
      refused.destroy();
      const [, socket, first] = await connect({ 'proxy-authorization': `Basic ${btoa('ada:x')}` });
      return [statusCode, headers['proxy-authenticate'], first + (await converse(socket, 'echo'))];
    },
    { env: { HTTPS_PROXY: proxy.bare }, input: { port: proxy.port, path: `origin.test:${origin.tcp.port}` } },
  );
  expect(result).toEqual([407, 'Basic realm="test"', 'hello\necho']);
});

test('a setting that turns bad fails the next request on a kept connection, not the process', async () => {
  const { result } = await forwarded(async ({ http, failure }, { url }) => {
    await http(url);
    process.env.PROXYWIDE_HEADERS = 'no header';
    return failure(http(url)).finally(() => delete process.env.PROXYWIDE_HEADERS);
  });
  expect(result.code).toBe('ERR_PROXY_CONFIG');
});
