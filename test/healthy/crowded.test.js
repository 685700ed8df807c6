'use strict';
// Many hosts, many writes and a full proxy are all healthy.
const http = require('node:http');
const { startLoginProxy } = require('../support/login-proxy');
const { startProxy } = require('../support/proxy');
const { residentChild } = require('../support/resident');
const { listen, withPlaces } = require('../support/resources');
const { Inbox } = require('../../src/proxy/forward/forwarder');

const inChild = residentChild();

test.each([
  ['no proxy', false],
  ['a proxy, and a change of it', true],
])(
  "with %s, an agent's pools are gone through a few times in all, and not once for each host",
  async (_, isProxied) => {
    const HOSTS = 600;
    const server = await listen(
      http.createServer({ keepAliveTimeout: 60_000 }, (_, response) => response.end()),
    );
    const listed = await inChild(
      async ({ http }, { port, hosts, isProxied }) => {
        const lookup = (_, { all }, callback) =>
          callback(null, all ? [{ address: '127.0.0.1', family: 4 }] : '127.0.0.1', 4);
        const agent = new (require('node:http').Agent)({ keepAlive: true, lookup });
        let names = 0;
        const ownKeys = (pools) => ((names += Reflect.ownKeys(pools).length), Reflect.ownKeys(pools));
        agent.freeSockets = new Proxy(agent.freeSockets, { ownKeys });
        for (const proxy of [`127.0.0.1:${port}`, `http://127.0.0.1:${port}`]) {
          if (isProxied) process.env.HTTP_PROXY = proxy;
          for (let host = 0; host < hosts; host++) await http(`http://host${host}.test:${port}`, { agent });
        }
        const count = names;
        agent.destroy();
        return count;
      },
      { input: { port: server.port, hosts: HOSTS, isProxied } },
    );
    expect(listed).toBeLessThan(5 * HOSTS);
  },
);

test('a host that has been out of mind for long still gets no socket of its former route', async () => {
  const answer = (text) =>
    listen(http.createServer({ keepAliveTimeout: 60_000 }, (_, response) => response.end(text)));
  const [origin, proxy] = [await answer('direct'), await answer('proxied')];
  const body = await inChild(
    async ({ http }, { port, proxy }) => {
      const lookup = (_, { all }, callback) =>
        callback(null, all ? [{ address: '127.0.0.1', family: 4 }] : '127.0.0.1', 4);
      const agent = new (require('node:http').Agent)({ keepAlive: true, lookup });
      for (let host = 0; host < 520; host++) await http(`http://host${host}.test:${port}`, { agent });
      process.env.HTTP_PROXY = proxy;
      return (await http(`http://host0.test:${port}`, { agent }).finally(() => agent.destroy())).body;
    },
    { input: { port: origin.port, proxy: proxy.address } },
  );
  expect(body).toBe('proxied');
});

test('each of many small writes is moved a fixed number of times', () => {
  const WRITES = 2000;
  let moves = 0;
  const chunks = new Proxy(
    Array.from({ length: WRITES }, (_, index) => Buffer.from(`${index} `)),
    {
      set: (...args) => (moves++, Reflect.set(...args)),
    },
  );
  const [inbox, expected] = [new Inbox(), chunks.join('')];
  let text = '';
  for (inbox.fill(chunks, () => {}); !inbox.isEmpty; inbox.consume(1))
    text += inbox.next.toString('latin1', 0, 1);
  expect(text).toBe(expected);
  expect(moves).toBeLessThan(5 * expected.length);
});

test.each([
  ['keeps flowing', Infinity, 'done'],
  ['has stopped', 1e6, 'timeout'],
])("a request's idle timeout sees that a big forwarded body %s", async (_, stopsAt, expected) => {
  const proxy = await listen(
    http.createServer((request, response) => {
      let size = 0;
      request.on('error', () => {}).on('end', () => response.end());
      request.on('data', (bytes) => {
        request.pause();
        if ((size += bytes.length) < stopsAt) setTimeout(() => request.resume(), 2);
      });
    }),
  );
  const outcome = await inChild(
    () =>
      new Promise((resolve) => {
        const request = require('node:http').request('http://origin.test', {
          method: 'PUT',
          timeout: 1000,
          agent: false,
        });
        request.on('timeout', () => (resolve('timeout'), request.destroy())).on('error', () => {});
        request.on('response', (response) => resolve(response.resume() && 'done')).end(Buffer.alloc(50e6));
      }),
    { env: { HTTP_PROXY: proxy.address } },
  );
  expect(outcome).toBe(expected);
});

test('a slow request that a full proxy is serving gets its answer, and no second connection is made', async () => {
  const server = http.createServer((_, response) => setTimeout(() => response.end('hello'), 500));
  const proxy = await listen(withPlaces(server, 1));
  const { body } = await inChild(({ http }) => http('http://origin.test', { agent: false }), {
    env: { HTTP_PROXY: proxy.address, PROXYWIDE_TIMEOUT: '300' },
  });
  expect([body, proxy.connections]).toEqual(['hello', 1]);
});

describe('an upload with Expect: 100-continue', () => {
  const upload = (env, size) =>
    inChild(
      async ({ responseTo }, size) => {
        const headers = { expect: '100-continue', 'content-length': size };
        const request = require('node:http').request('http://a.test', {
          method: 'PUT',
          agent: false,
          headers,
        });
        let continues = 0;
        request.on('continue', () => ++continues === 1 && request.end(Buffer.alloc(size)));
        return [(await responseTo(request)).status, continues];
      },
      { env, input: size },
    );

  test.each([
    ['Basic', 3],
    ['Digest', 3],
    ['NTLM', 3],
    ['Basic', 300_000],
  ])('logs in by %s where the proxy says 100 before its 407, with %d bytes', async (scheme, size) => {
    const proxy = await startLoginProxy([scheme]);
    expect(await upload({ HTTP_PROXY: proxy.address, PROXYWIDE_AUTH: 'CORP\\ada:secret' }, size)).toEqual([
      200, 1,
    ]);
    expect(proxy.served).toEqual([{ method: 'PUT', size }]);
  });

  test('logs in where the proxy asks first', async () => {
    const check = ({ headers }) => headers['proxy-authorization'] && { status: 204 };
    const proxy = await startProxy({ login: 'a:b', check });
    expect(await upload({ HTTP_PROXY: proxy.bare, PROXYWIDE_AUTH: 'a:b' }, 3)).toEqual([204, 0]);
  });
});
