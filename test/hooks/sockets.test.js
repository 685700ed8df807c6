'use strict';
const { inChild } = require('../support/child');
const { residentChild } = require('../support/resident');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { rawServer } = require('../support/resources');

const inResidentChild = residentChild();

/** Talks to the echo server by `net`, and makes a request by bare `tls`. */
async function dialBoth({ converse, failure }, { tcp, port }) {
  const secure = require('node:tls').connect({ host: tcp.host, port, servername: tcp.host });
  secure.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n');
  const outcomes = await Promise.all([
    failure(converse(require('node:net').connect(tcp.port, tcp.host), 'ping')),
    failure(secure.toArray().then((chunks) => String(chunks[0]).slice(0, 12))),
  ]);
  return outcomes.map(({ unexpected, code, message }) => unexpected ?? `${code} ${message}`);
}

async function dial(env, name = 'localhost') {
  const origin = await startOrigin({ name });
  const input = { tcp: origin.tcp, port: origin.ports.https };
  return [await inResidentChild(dialBoth, { env: { NO_PROXY: '<-loopback>', ...env }, input }), origin.seen];
}

const ANSWERS = ['hello\nping', 'HTTP/1.1 200'];

test('other TCP is untouched by default', async () => {
  const proxy = await startProxy();
  expect((await dial({ PROXYWIDE_PROXY: proxy.url }))[0]).toEqual(ANSWERS);
  expect(proxy.connections).toBe(0);
});

describe.each([
  ['an HTTP proxy', startProxy],
  ['an HTTPS proxy', () => startProxy({ tls: { allowHalfOpen: true } })],
  ['SOCKS', startSocks],
])('through %s', (_, start) => {
  test('route tunnels net.connect and tls.connect', async () => {
    const proxy = await start();
    const [answers, seen] = await dial({ all_proxy: proxy.url, PROXYWIDE_SOCKETS: 'route' }, 'origin.test');
    expect([answers, seen.map(proxy.carried)]).toEqual([ANSWERS, [true, true]]);
  });

  test('connect() gives one routed socket, with nothing patched', async () => {
    const [origin, proxy] = [await startOrigin(), await start()];
    const answer = await inChild(
      async ({ proxywide, converse }, tcp) => converse(await proxywide.connect(tcp), 'ping'),
      {
        env: { PROXYWIDE_PROXY: proxy.url },
        input: origin.tcp,
        preload: false,
      },
    );
    expect([answer, origin.seen.map(proxy.carried)]).toEqual([ANSWERS[0], [true]]);
  });

  test('a routed socket can start TLS later, as SMTP and Postgres do', async () => {
    const [origin, proxy] = [await startOrigin(), await start()];
    const authorized = await inChild(
      async (_, port) => {
        const { once } = require('node:events');
        const socket = require('node:net').connect(port, 'origin.test');
        await once(socket, 'connect');
        const secure = require('node:tls').connect({ socket, servername: 'origin.test' });
        await once(secure, 'secureConnect');
        return secure.destroy().authorized;
      },
      { env: { PROXYWIDE_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' }, input: origin.ports.https },
    );
    expect([authorized, proxy.seen.length]).toEqual([true, 1]);
  });
});

test('route takes HTTPS_PROXY where no general proxy is set', async () => {
  const proxy = await startProxy();
  const [answers, seen] = await dial({ HTTPS_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' });
  expect([answers, seen.map(proxy.carried)]).toEqual([ANSWERS, [true, true]]);
});

test.each(['PROXYWIDE_PROXY', 'HTTPS_PROXY'])(
  'deny fails what the rules do not send direct, under %s',
  async (name) => {
    const env = { [name]: (await startProxy()).url, PROXYWIDE_SOCKETS: 'deny' };
    const denied = expect.stringMatching(/^ERR_PROXY_DENIED .*localhost:\d+/);
    expect(await dial(env)).toEqual([[denied, denied], []]);
    expect((await dial({ ...env, NO_PROXY: '<-loopback>,localhost' }))[0]).toEqual(ANSWERS);
  },
);

test('deny leaves HTTP clients working', async () => {
  const { cellsFor } = require('../hooks/clients/catalog');
  const { all, runMatrix } = require('../hooks/clients/matrix');
  const [origin, proxy, cells] = [await startOrigin(), await startProxy(), cellsFor(process.version)];
  const env = { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'deny' };
  expect(await runMatrix(cells, origin, proxy.carried, { env })).toEqual(all(cells, 'proxied'));
}, 90_000);

test("connect()'s signal gives up the set-up", async () => {
  const silent = await rawServer((socket) => socket.resume());
  const { name } = await inChild(
    ({ proxywide, failure }) =>
      failure(proxywide.connect({ host: 'origin.test', port: 1, signal: AbortSignal.timeout(100) })),
    { env: { ALL_PROXY: silent.address } },
  );
  expect(name).toBe('TimeoutError');
});
