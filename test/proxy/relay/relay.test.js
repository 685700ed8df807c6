'use strict';
const fs = require('node:fs');
const net = require('node:net');
const path = require('node:path');
const { createRelay } = require('../../..');
const { execute, inChild } = require('../../support/child');
const { startGitServer } = require('../../support/git');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const {
  certificatePath,
  closedPort,
  onClose,
  rawServer,
  temporaryDirectory,
  until,
} = require('../../support/resources');

async function startRelay(options) {
  const relay = createRelay(options);
  onClose(() => relay.close());
  const events = [];
  for (const name of ['connect', 'close']) relay.on(name, (request) => events.push({ name, ...request }));
  relay.on('error', ({ code }) => events.push({ name: 'error', code }));
  return { ...(await relay.listen()), events };
}

const curl = (proxy, url, ...flags) =>
  execute('curl', ['-sS', '--cacert', certificatePath('ca'), '--noproxy', '', '-x', proxy, ...flags, url]);

/** Sends text to a port, and resolves to all that comes back before the connection closes. */
const exchange = (port, text) => {
  const socket = net.connect(port, '127.0.0.1');
  socket.write(text);
  return socket.toArray().then((chunks) => Buffer.concat(chunks).toString('latin1'));
};
const statusOf = async (port, target = 'origin.test:443') =>
  (await exchange(port, `CONNECT ${target} HTTP/1.1\r\n\r\n`)).slice(9, 12);
const socksReplyOf = async (port) =>
  (await exchange(port, '\x05\x01\x00\x05\x01\x00\x03\x0borigin.test\x01\x01')).charCodeAt(3);

describe.each(['http', 'socks5h'])('a client that speaks %s', (protocol) => {
  test.each([
    ['an HTTP proxy', startProxy],
    ['SOCKS', startSocks],
  ])('curl goes on through %s, and its login stays with the relay', async (_, start) => {
    const [origin, proxy] = [await startOrigin(), await start({ login: 'ada:x' })];
    const authenticate = async ({ username, password }) => `${username}:${password}` === 'me:pw';
    const { port, events } = await startRelay({ proxy: proxy.url, authenticate });
    const file = path.join(temporaryDirectory({ body: Buffer.alloc(3_000_000) }), 'body');
    for (const url of [origin.http, origin.https]) {
      expect(
        await curl(`${protocol}://me:pw@127.0.0.1:${port}`, url, '--data-binary', `@${file}`),
      ).toMatchObject({ code: 0 });
      for (const login of ['me:wrong@', ''])
        expect((await curl(`${protocol}://${login}127.0.0.1:${port}`, url, '-f')).code).not.toBe(0);
    }
    expect(
      origin.seen.map((entry) => [proxy.carried(entry), entry.size, entry.headers['proxy-authorization']]),
    ).toEqual(Array(2).fill([true, 3_000_000, undefined]));
    await until(() => events.length === 4);
    expect(events.map(({ name }) => name)).toEqual(['connect', 'close', 'connect', 'close']);
    expect(events[2]).toMatchObject({
      host: 'origin.test',
      port: origin.ports.https,
      username: 'me',
      route: expect.stringContaining('***@'),
    });
  });

  test('git clones', async () => {
    const [url, proxy, cwd] = [await startGitServer(), await startProxy(), temporaryDirectory()];
    const { port } = await startRelay({ proxy: proxy.url });
    const env = { https_proxy: `${protocol}://127.0.0.1:${port}`, GIT_SSL_CAINFO: certificatePath('ca') };
    expect(await execute('git', ['clone', '-q', url, '.'], { cwd, env })).toMatchObject({ code: 0 });
    expect(fs.readFileSync(path.join(cwd, 'file.txt'), 'utf8')).toBe('content');
    expect(proxy.connections).toBeGreaterThan(0);
  });
});

test.each([
  ['is down', async () => ({ proxy: `127.0.0.1:${await closedPort()}` }), '502', 5],
  [
    'is silent',
    async () => ({
      proxy: `socks5h://${(await rawServer((socket) => socket.resume())).address}`,
      timeout: 100,
    }),
    '504',
    6,
  ],
  ['forbids', async () => ({ proxy: (await startProxy({ check: () => ({ status: 403 }) })).url }), '403', 2],
  ['wants a login', async () => ({ proxy: (await startProxy({ login: 'a:b' })).bare }), '502', 2],
  ['cannot find the host', async () => ({ proxy: (await startSocks({ reply: 4 })).url }), '502', 4],
  [
    'is kept from it by the filter',
    async () => ({ proxy: (await startProxy()).url, filter: async ({ host }) => host !== 'origin.test' }),
    '403',
    2,
  ],
])('when the proxy %s, the client gets the fitting answer', async (_, options, status, reply) => {
  const { port, events } = await startRelay(await options());
  expect([await statusOf(port), await socksReplyOf(port)]).toEqual([status, reply]);
  expect(
    (await exchange(port, 'GET http://origin.test/ HTTP/1.1\r\nConnection: close\r\n\r\n')).slice(9, 12),
  ).toBe(status);
  expect(events.slice(0, 2)).toEqual(Array(2).fill({ name: 'error', code: expect.any(String) }));
});

test('a route back to itself is refused', async () => {
  const port = await closedPort();
  const relay = createRelay({ proxy: `localhost:${port}` });
  onClose(() => relay.close());
  await relay.listen(port);
  expect([await statusOf(port), await statusOf(port, `127.0.0.1:${port}`)]).toEqual(['508', '508']);
});

test('an address other than loopback needs a login', async () => {
  for (const host of ['0.0.0.0', '::', ''])
    await expect(createRelay().listen(0, host)).rejects.toMatchObject({ code: 'ERR_PROXY_CONFIG' });
});

test('the handshake and idle time-outs close a connection', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const { port } = await startRelay({ proxy: proxy.url, handshakeTimeout: 100, idleTimeout: 300 });
  expect(await Promise.all(['', 'CONN', '\x05'].map((text) => exchange(port, text)))).toEqual(['', '', '']);
  expect(await exchange(port, `CONNECT origin.test:${origin.tcp.port} HTTP/1.1\r\n\r\nearly`)).toMatch(
    /200.*hello\nearly$/s,
  );
  await until(() => proxy.sockets.size === 0);
});

test('clients past the limit are told so', async () => {
  const { port } = await startRelay({ proxy: 'proxy.test:1', maxConnections: 1 });
  const first = net.connect(port, '127.0.0.1').on('error', () => {});
  await require('node:events').once(first, 'connect');
  expect(await statusOf(port)).toBe('503');
});

test('a relay in a process under the preload makes one hop', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    async ({ proxywide, http }, urls) => {
      const relay = proxywide.createRelay();
      const agent = proxywide.createAgent({ proxy: (await relay.listen()).url });
      await http(urls.http, { agent }).then(() => http(urls.https, { agent }));
      await relay.close();
    },
    { env: { ALL_PROXY: proxy.url }, input: origin.urls },
  );
  expect([origin.seen.map(proxy.carried), proxy.seen.length]).toEqual([[true, true], 2]);
});

test.each([
  [[{ port: 0 }], '127.0.0.1'],
  [[{}], '127.0.0.1'],
  [[null, null], '127.0.0.1'],
  [['0'], '127.0.0.1'],
  [[{ port: 0, host: '::1' }], '::1'],
  [[{ port: 0 }, '0.0.0.0'], 'ERR_PROXY_CONFIG'],
  [[{ port: 0, host: '::' }], 'ERR_PROXY_CONFIG'],
  [[{ port: 0, host: '' }], 'ERR_PROXY_CONFIG'],
  [[0, ''], 'ERR_PROXY_CONFIG'],
  [[0, '0'], 'ERR_PROXY_CONFIG'],
  [[0, '[::]'], 'ERR_PROXY_CONFIG'],
  [[0, '::ffff:0.0.0.0'], 'ERR_PROXY_CONFIG'],
  [[0, 511], 'ERR_PROXY_CONFIG'],
  [[() => {}], 'ERR_PROXY_CONFIG'],
  [['relay.sock'], 'ERR_PROXY_CONFIG'],
  [[{ fd: 0 }], 'ERR_PROXY_CONFIG'],
])('without a login, listen(...%j) gives %s', async (args, expected) => {
  const relay = createRelay();
  onClose(() => relay.close());
  const outcome = await relay.listen(...args).catch((error) => error);
  expect(outcome.address ?? outcome.code).toBe(expected);
});
