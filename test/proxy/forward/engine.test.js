'use strict';
const { once } = require('node:events');
const { basic } = require('../../support/proxy');
const { until } = require('../../support/resources');
const { dial, get, ok, post, scripted } = require('../../support/wire');
const { fronts } = require('./fronts');

const URL = 'http://origin.test/';
const UPGRADE = 'Connection: Upgrade\r\nUpgrade: websocket\r\n';
const SWITCH = `HTTP/1.1 101 Switching Protocols\r\n${UPGRADE}\r\n`;
const TUNNEL = 'HTTP/1.1 200 OK\r\n\r\n';
const isConnect = (head) => head.startsWith('CONNECT');

/** A client of `front`, before a proxy that answers by script. */
async function through(front, answer, options) {
  const proxy = await scripted(answer);
  const server = await fronts[front]({ proxy: proxy.url, ...options });
  return { proxy, server, client: dial(server.port) };
}

describe.each(Object.keys(fronts))('the %s', (front) => {
  /** The relay adds its own `Connection`. */
  const withoutConnection = (text) => text.replaceAll('Connection: keep-alive\r\n', '');

  test.each([
    ['1xx', `HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n${ok('a')}`],
    ['trailers', 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;x=y\r\na\r\n0\r\nX-Sum: 1\r\n\r\n'],
    [
      'a transfer coding',
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\n\x1f\r\n0\r\n\r\n',
    ],
    ['a head of 500 KB', ok('a', `X: ${'x'.repeat(500_000)}\r\n`)],
    ['status 999 and odd bytes', 'HTTP/1.1 999 O\x7fK\r\nx-A: \x01\xa0\r\nContent-Length: 0\r\n\r\n'],
    ['a 304 with a length', 'HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n'],
  ])('passes a reply with %s, and goes on on the same connection', async (_, reply) => {
    const { client, proxy } = await through(front, (_, __, nth) => (nth === 1 ? reply : ok('END')));
    const text = await client.send(get(URL) + get(URL)).until(/END$/);
    expect(withoutConnection(text)).toBe(reply + ok('END'));
    expect(proxy.connections).toBe(1);
  });

  test('passes the head of an event stream before its first event, and its end', async () => {
    const { client, proxy } = await through(
      front,
      'HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n',
    );
    expect(await client.send(get(URL)).until(/\r\n\r\n/)).toMatch(/event-stream/);
    for (const socket of proxy.sockets) socket.end('data: 1\n\n');
    expect(await client.all()).toMatch(/\r\n\r\ndata: 1\n\n$/);
  });

  test('adds no framing to a POST that has no body', async () => {
    const { client, proxy } = await through(front, ok('END'));
    await client.send(`POST ${URL} HTTP/1.1\r\nHost: h\r\n\r\n`).until(/END/);
    expect(proxy.seen).toEqual([expect.not.stringMatching(/length|encoding/i)]);
  });

  test('takes no bytes after a response for the next one', async () => {
    const { client, proxy } = await through(front, (head) =>
      /first/.test(head) ? ok('a') + ok('FORGED') : ok('END'),
    );
    const text = await client.send(get(`${URL}first`) + get(URL)).until(/END|FORGED/);
    expect([withoutConnection(text), proxy.connections]).toEqual([ok('a') + ok('END'), 2]);
  });

  test('goes on as HTTP after a declined upgrade, also with the next request sent ahead', async () => {
    const { client, proxy } = await through(front, (head) =>
      isConnect(head) ? TUNNEL : ok(/next/.test(head) ? 'END' : 'no'),
    );
    const login = `Proxy-Authorization: ${basic('ada:x')}\r\n`;
    await client.send(get(URL, UPGRADE + login) + get(`${URL}next`, login)).until(/END/);
    expect(proxy.lines()).toEqual(['CONNECT origin.test:80', 'GET /', `GET ${URL}next`]);
    expect([proxy.seen[1], proxy.connections]).toEqual([expect.not.stringMatching(/proxy-/i), 2]);
  });

  test('is opaque after a 101, and loses no byte from before it', async () => {
    const { client } = await through(front, (head, socket) => {
      if (isConnect(head)) return TUNNEL;
      socket.removeAllListeners('data').once('data', (bytes) => socket.end(` and ${bytes}`));
      return `${SWITCH}first`;
    });
    expect(await client.send(`${get(URL, UPGRADE)}\x01early`).all()).toBe(`${SWITCH}first and \x01early`);
  });

  test('forwards an offer of h2c where the proxy refuses a tunnel', async () => {
    const { client, proxy } = await through(front, (head) =>
      isConnect(head) ? 'HTTP/1.1 403 No\r\n\r\n' : ok('END'),
    );
    expect(await client.send(get(URL, UPGRADE.replace('websocket', 'h2c'))).until(/END/)).toMatch(/END/);
    expect(proxy.lines()).toEqual(['CONNECT origin.test:80', `GET ${URL}`]);
  });

  test("lists proxyHeaders in Connection, and leaves a field of the request's own alone", async () => {
    const proxyHeaders = { 'X-Key': ['1', '2'], 'User-Agent': 'for-proxy' };
    const { client, proxy } = await through(front, ok('END'), { proxyHeaders });
    await client.send(get(URL, 'user-agent: mine\r\nConnection: keep-alive\r\n')).until(/END/);
    const lines = proxy.seen[0].split('\r\n').filter((line) => /^(x-key|user-agent|connection)/i.test(line));
    expect(lines).toEqual(['user-agent: mine', 'X-Key: 1', 'X-Key: 2', 'Connection: keep-alive, X-Key']);
  });

  test('sends a GET again, once, when a kept connection has gone stale', async () => {
    const { client, proxy, server } = await through(front, (head, socket, nth) =>
      nth === 1 && !/never/.test(head) ? ok('a') : socket.destroy(),
    );
    expect(withoutConnection(await client.send(get(URL) + get(URL)).until(/aHTTP[^]*\na$/))).toBe(
      ok('a') + ok('a'),
    );
    await client.send(get(`${URL}never`)).all();
    // A client in the process sees its connection end, and words the error itself.
    const codes = front === 'relay' ? ['ECONNRESET'] : [];
    expect([proxy.seen.length, server.errors.map(({ code }) => code)]).toEqual([5, codes]);
  });

  test('never sends a POST twice, and makes up no response for it', async () => {
    const { client, proxy } = await through(front, (head, socket) =>
      /^GET/.test(head) ? ok('a') : socket.destroy(),
    );
    const text = await client.send(get(URL) + get(URL) + post(URL)).all();
    expect([withoutConnection(text), proxy.seen.length]).toEqual([ok('a') + ok('a'), 3]);
  });

  test.each([
    ['says nothing', '', 30],
    ['says keep-alive', 'Connection: keep-alive\r\n', 0],
  ])('loses no POST to a proxy that %s and closes after each response', async (_, lines, delay) => {
    const { client, proxy } = await through(front, (_, socket) => {
      socket.removeAllListeners('data').write(ok(`<${proxy.seen.length}>`, lines));
      if (delay) setTimeout(() => socket.destroy(), delay);
      else socket.end();
    });
    await client.send(get(URL)).until(/<1>/);
    for (const nth of [2, 3, 4])
      expect(await client.send(post(URL)).until(RegExp(`<${nth}>`))).toMatch(`<${nth}>`);
    expect(proxy.seen).toHaveLength(4);
  });

  test('keeps its connection for POSTs to a proxy that keeps it', async () => {
    const { client, proxy } = await through(front, (_, __, nth) =>
      ok(`<${nth}>`, 'Connection: keep-alive\r\n'),
    );
    expect(await client.send(post(URL).repeat(3)).until(/<3>|<1>[^]*<1>/)).toMatch(/<3>/);
    expect(proxy.connections).toBe(1);
  });

  test('closes its link when the client leaves during a response', async () => {
    const { client, proxy } = await through(front, 'HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n');
    await client.send(get(URL)).until(/\r\n\r\n/);
    client.destroy();
    await once([...proxy.sockets][0], 'close');
    expect(proxy.sockets.size).toBe(0);
  });

  test('refuses a response head of more than 1 MiB', async () => {
    const { client, server } = await through(front, ok('a', `X: ${'x'.repeat(2 ** 20)}\r\n`));
    await client.send(get(URL)).all();
    expect(server.errors).toMatchObject([
      { code: 'ERR_PROXY_PROTOCOL', message: expect.stringMatching(/1 MiB/) },
    ]);
  });
});

test('POSTs come to share a connection to a proxy that keeps it without saying so', async () => {
  const { client, proxy } = await through('forwarder', () => ok(`<${proxy.seen.length}>`));
  await client.send(post('/').repeat(2)).until(/<2>/);
  // The first connection is watched until it has proved the proxy's habit.
  await until(() => proxy.sockets.size === 1);
  await client.send(post('/').repeat(2)).until(/<4>/);
  expect([proxy.seen.length, proxy.connections]).toEqual([4, 2]);
});

test.each(['\x16\x03\x01', 'EHLO me\r\n', 'hello', 'PRI * HTTP/2.0\r\n\r\n'])(
  '%j gets a tunnel',
  async (text) => {
    const { client } = await through('forwarder', (_, socket) => {
      socket.removeAllListeners('data').pipe(socket);
      return TUNNEL;
    });
    expect(await client.send(text).until(text.length)).toBe(text);
  },
);

test('a client in the process gets faulty chunks as they came, and can go on if it takes them', async () => {
  const lenient = 'HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n1\na\n0\n\n';
  const { client, proxy } = await through('forwarder', lenient);
  await client.send(get('/')).until(lenient.length);
  expect(await client.send(get('/')).until(lenient.length * 2)).toBe(lenient + lenient);
  expect(proxy.connections).toBe(2);
});

test('a request head of more than 1 MiB is refused', async () => {
  const { client, server } = await through('forwarder', ok('a'));
  await client.send(get('/', `X: ${'x'.repeat(2 ** 20)}\r\n`)).all();
  expect(server.errors).toMatchObject([
    { code: 'ERR_PROXY_PROTOCOL', message: expect.stringMatching(/1 MiB/) },
  ]);
});

describe('a client that aims at the proxy', () => {
  const challenge = (value) =>
    `HTTP/1.1 407 Who\r\nProxy-Authenticate: ${value}\r\nContent-Length: 4\r\n\r\npage`;
  const login = (value) => `Proxy-Authorization: ${value}\r\n`;

  describe.each([
    ['CONNECT', (lines = '') => `CONNECT origin.test:443 HTTP/1.1\r\n${lines}\r\n`],
    ['a forwarded request', (lines) => post(URL, lines)],
  ])('with %s', (_, request) => {
    const granted = 'HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n';
    const wantsBasic = (head) => (head.includes(basic('ada:right')) ? granted : challenge('Basic realm="x"'));

    test('sees the 407, also after a wrong password, and answers it', async () => {
      const { client } = await through('takeover', wantsBasic);
      expect(await client.send(request()).until(/page/)).toBe(challenge('Basic realm="x"'));
      expect(await client.send(request(login(basic('ada:wrong')))).until(/page[^]*page/)).toMatch(
        /page[^]*page$/,
      );
      expect(await client.send(request(login(basic('ada:right')))).until(/ 200 /)).toMatch(
        /pageHTTP\/1.1 200/,
      );
    });

    test('runs a handshake of its own on one connection to the proxy', async () => {
      const steps = [challenge('NTLM'), challenge('NTLM two'), granted];
      const { client, proxy } = await through('takeover', (_, __, nth) => steps[nth - 1]);
      await client.send(request()).until(/page/);
      await client.send(request(login('NTLM one'))).until(/two[^]*page/);
      expect(await client.send(request(login('NTLM three'))).until(/ 200 /)).toMatch(
        /two[^]*pageHTTP\/1.1 200/,
      );
      expect(proxy.seen.map((head) => head.match(/NTLM \w+/g))).toEqual([null, ['NTLM one'], ['NTLM three']]);
      expect(proxy.connections).toBe(1);
    });

    test('gets a 407 that ends with its connection', async () => {
      const last = 'HTTP/1.0 407 Who\r\nProxy-Authenticate: Basic\r\n\r\npage';
      const { client } = await through('takeover', (_, socket) => socket.end(last));
      expect(await client.send(request()).all()).toBe(last);
    });

    test('gets an error when a login of ours is refused', async () => {
      const { client, server } = await through('takeover', wantsBasic, { auth: 'ada:wrong' });
      expect([await client.send(request()).all(), server.errors[0].code]).toEqual(['', 'ERR_PROXY_AUTH']);
    });
  });

  test('has each request routed by its own URL, and a later CONNECT too', async () => {
    const origin = await scripted((head) => ok(/last/.test(head) ? 'END' : 'direct'));
    const { client, proxy } = await through('takeover', ok('proxied'));
    const own = `${login(basic('ada:x'))}Connection: X-Hop\r\nX-Hop: 1\r\n`;
    const tunnel = `CONNECT ${origin.address} HTTP/1.1\r\n\r\n${get('/last')}`;
    await client.send(get(origin.url, own) + get(URL) + get('ftp://origin.test/a') + tunnel).until(/END/);
    expect([origin.lines(), proxy.lines()]).toEqual([
      ['GET /', 'GET /last'],
      [`GET ${URL}`, 'GET ftp://origin.test/a'],
    ]);
    expect(origin.seen[0]).not.toMatch(/proxy-|x-hop/i);
  });
});
