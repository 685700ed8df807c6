'use strict';
const { once } = require('node:events');
const { fronts } = require('../forward/fronts');
const { basic, startSocks } = require('../../support/proxy');
const { onClose, rawServer, until } = require('../../support/resources');
const { dial, get, ok, post, scripted } = require('../../support/wire');

/** A client of a relay, and an origin on loopback, which the relay reaches directly. */
async function direct(answer, options) {
  const [origin, relay] = [await scripted(answer), await fronts.relay(options)];
  return { origin, relay, client: dial(relay.port) };
}

test.each([
  ['two framings', 'POST URL HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n', 400],
  ['two lengths', 'POST URL HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n', 400],
  ['a signed length', 'POST URL HTTP/1.1\r\nContent-Length: +1\r\n\r\n', 400],
  ['a last coding that is not chunked', 'POST URL HTTP/1.1\r\nTransfer-Encoding: chunked, gzip\r\n\r\n', 400],
  ['an empty coding', 'POST URL HTTP/1.1\r\nTransfer-Encoding:\r\n\r\n', 400],
  ['chunks in HTTP/1.0', 'POST URL HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n', 400],
  ['a blank before a colon', 'POST URL HTTP/1.1\r\nContent-Length : 1\r\n\r\n', 400],
  ['a folded line', 'GET URL HTTP/1.1\r\nA: b\r\n c\r\n\r\n', 400],
  ['a bare CR', 'GET URL HTTP/1.1\r\nA: b\rC: d\r\n\r\n', 400],
  ['two hosts', 'GET URL HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n', 400],
  ['a tab in the URL', 'GET URL/a\tb HTTP/1.1\r\n\r\n', 400],
  ['no absolute URL', 'GET / HTTP/1.1\r\n\r\n', 400],
  ['no port to connect to', 'CONNECT origin.test HTTP/1.1\r\n\r\n', 400],
  ['TLS', '\x16\x03\x01\x02\x00', 400],
  ['a head of more than 64 KiB', `GET URL HTTP/1.1\r\nA: ${'a'.repeat(2 ** 16)}\r\n\r\n`, 431],
  ['Max-Forwards: 0', 'OPTIONS URL HTTP/1.1\r\nMax-Forwards: 0\r\n\r\n', 200],
])('a request with %s goes no further', async (_, text, status) => {
  const { client, origin } = await direct(ok('a'));
  const answer = await client.send(text.replace('URL', origin.url) + get(origin.url)).all();
  expect([answer.match(/^HTTP\/1.1 \d+/gm), origin.connections]).toEqual([[`HTTP/1.1 ${status}`], 0]);
});

test('a body with faulty chunks is cut off, and what follows it is no request', async () => {
  const { client, origin } = await direct(() => {});
  client.send(
    `POST ${origin.url} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1;\nx\r\n0\r\n\r\n${get(`${origin.url}/next`)}`,
  );
  expect(await client.all()).toMatch(/^HTTP\/1.1 400/);
  expect(origin.lines()).not.toContain('GET /next');
});

test('hop-by-hop fields stay on their hop, and Host comes from the URL', async () => {
  const { client, origin } = await direct(
    ok('END', 'Connection: X-A, close\r\nX-A: 1\r\nKeep-Alive: timeout=1\r\nX-B: 2\r\n'),
  );
  const lines =
    'Connection: X-Hop, TE, Content-Length\r\nX-Hop: 1\r\nTE: trailers\r\nProxy-Connection: keep-alive\r\n';
  expect(await client.send(post(`${origin.url}?q`, lines)).until(/END/)).toBe(
    'HTTP/1.1 200 OK\r\nX-B: 2\r\nContent-Length: 3\r\nConnection: keep-alive\r\n\r\nEND',
  );
  await client.send(`OPTIONS ${origin.url} HTTP/1.1\r\nMax-Forwards: 2\r\n\r\n`).until(/END[^]*END/);
  expect(origin.seen).toEqual([
    `POST /?q HTTP/1.1\r\nHost: ${origin.address}\r\nTE: trailers\r\nContent-Length: 4\r\nConnection: keep-alive, te\r\n\r\n`,
    `OPTIONS * HTTP/1.1\r\nHost: ${origin.address}\r\nConnection: keep-alive\r\nMax-Forwards: 1\r\n\r\n`,
  ]);
});

test('an irregular reply is mended, and an HTTP/1.0 client gets no 1xx', async () => {
  const { client, origin } = await direct(
    'HTTP/1.1 103 Hints\n\nHTTP/1.0 200\nA : b\n c\rd\nnonsense\nContent-Length: 1\n\na',
  );
  expect(await client.send(`GET ${origin.url} HTTP/1.0\n\n`).all()).toBe(
    'HTTP/1.1 200 \r\nA: b c d\r\nContent-Length: 1\r\nConnection: close\r\n\r\na',
  );
});

test.each([
  ['is no HTTP', 'SSH-2.0\r\n'],
  ['has two lengths', ok('a', 'Content-Length: 2\r\n')],
  ['switches protocols unasked', 'HTTP/1.1 101 Now\r\n\r\n'],
  ['never comes', (_, socket) => socket.destroy()],
])('a reply that %s becomes a 502 that names the server', async (_, answer) => {
  const { client, origin, relay } = await direct(answer);
  expect(await client.send(get(origin.url)).all()).toMatch(RegExp(`^HTTP/1.1 502[^]*${origin.address}`));
  expect([relay.errors.length, relay.events]).toEqual([1, []]);
});

test('after a declined upgrade, each request needs the login and the filter again', async () => {
  const authenticate = ({ password }) => password === 'x';
  const { client, origin } = await direct(ok('no'), { authenticate });
  const first = get(
    origin.url,
    `Proxy-Authorization: ${basic('a:x')}\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n`,
  );
  expect(await client.send(first + get(origin.url)).all()).toMatch(/noHTTP\/1.1 407/);
  expect(origin.seen).toEqual([expect.stringMatching(/Upgrade: h2c\r\nConnection: keep-alive, upgrade\r\n/)]);
});

test('a stale connection to an origin is no 502', async () => {
  const { client, origin, relay } = await direct((_, socket, nth) =>
    nth === 1 ? ok('a') : socket.destroy(),
  );
  const text = await client.send(get(origin.url) + get(origin.url) + post(origin.url)).all();
  expect([text.match(/HTTP\/1.1 \d+/g), origin.lines().at(-1)]).toEqual([
    Array(2).fill('HTTP/1.1 200'),
    'POST /',
  ]);
  expect(relay.events).toMatchObject([
    { status: 200, route: 'direct' },
    { name: 'close' },
    { status: 200 },
    { name: 'close' },
  ]);
});

test('a client that ends along with its requests gets their responses', async () => {
  const { client, origin } = await direct((_, socket) => void setTimeout(() => socket.write(ok('a')), 10));
  expect((await client.end(get(origin.url).repeat(2)).all()).match(/ 200 /g)).toHaveLength(2);
});

test('a body that an origin cuts off with a reset does not pass for whole', async () => {
  const { client, origin } = await direct('HTTP/1.1 200 OK\r\n\r\npart');
  await client.send(get(origin.url)).until(/part/);
  for (const socket of origin.sockets) socket.resetAndDestroy();
  expect((await once(client, 'error'))[0].code).toBe('ECONNRESET');
});

test('a client that does not read holds up its own pipelined requests', async () => {
  const { client, origin } = await direct(ok('x'.repeat(60_000)));
  client.pause().write(get(origin.url).repeat(1000));
  for (
    let before = -1;
    before !== origin.seen.length || before === 0;
    await new Promise((resolve) => setTimeout(resolve, 100))
  )
    before = origin.seen.length;
  expect(origin.seen.length).toBeLessThan(500);
  client.removeAllListeners('data').resume();
  await until(() => origin.seen.length > 500);
});

test("a CONNECT onward has the client's User-Agent", async () => {
  const proxy = await scripted('HTTP/1.1 200 OK\r\n\r\n');
  const { port } = await fronts.relay({ proxy: proxy.url });
  await dial(port).send('CONNECT origin.test:443 HTTP/1.1\r\nUser-Agent: curl/8\r\n\r\n').until(/ 200 /);
  expect(proxy.seen[0].match(/user-agent.*/gi)).toEqual(['User-Agent: curl/8']);
});

test('an ftp URL goes to an HTTP proxy as it is, by ftp_proxy if no option outranks it', async () => {
  const [proxy, url] = [await scripted(ok('END')), 'ftp://me:pw@origin.test/a;type=i'];
  process.env.ftp_proxy = proxy.url;
  onClose(() => delete process.env.ftp_proxy);
  const [byVariable, bySocks] = [
    await fronts.relay(),
    await fronts.relay({ proxy: (await startSocks()).url }),
  ];
  await dial(byVariable.port).send(get(url)).until(/END/);
  expect(await dial(bySocks.port).send(get(url)).all()).toMatch(/^HTTP\/1.1 502[^]*Only an HTTP proxy/);
  expect([proxy.lines(), byVariable.events[0]]).toMatchObject([
    [`GET ${url}`],
    { host: 'origin.test', port: 21 },
  ]);
});

test('a SOCKS5 client may have an empty password, and send everything at once and end', async () => {
  const echo = await rawServer((socket) => socket.pipe(socket));
  const { port } = await fronts.relay({
    authenticate: ({ username, password }) => username + password === 't',
  });
  const all = Buffer.of(
    5,
    1,
    2,
    1,
    1,
    116,
    0,
    5,
    1,
    0,
    1,
    127,
    0,
    0,
    1,
    echo.port >> 8,
    echo.port & 255,
    104,
    105,
  );
  expect(await dial(port).end(all).all()).toBe('\x05\x02\x01\0\x05\0\0\x01\0\0\0\0\0\0hi');
});

test('Infinity lifts the limits, and open connections are counted', async () => {
  const limits = { maxConnections: Infinity, idleTimeout: Infinity, handshakeTimeout: Infinity };
  const { client, origin, relay } = await direct(ok('END'), limits);
  await client.send(get(origin.url)).until(/END/);
  expect(relay.relay.connections).toBe(1);
  client.destroy();
  await until(() => relay.relay.connections === 0 && origin.sockets.size === 0);
});

test('an origin that answers before the body has ended, and closes, is heard', async () => {
  const origin = await rawServer((socket) =>
    socket.once('data', () =>
      socket.end('HTTP/1.1 413 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n'),
    ),
  );
  const client = dial((await fronts.relay()).port);
  client.send(
    `PUT http://${origin.address}/ HTTP/1.1\r\nContent-Length: 9000000\r\n\r\n${'x'.repeat(3_000_000)}`,
  );
  expect(await client.all()).toBe('HTTP/1.1 413 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n');
});
