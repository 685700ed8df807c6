'use strict';
const { inChild: inNewChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { residentChild } = require('../../support/resident');
const { closedPort, rawServer, until } = require('../../support/resources');

const inChild = residentChild();

const SECRET = /hunter2|YWRhOmh1bnRlcjI/;
const answering = (answer) =>
  rawServer((socket) => socket.once('data', (bytes) => answer(socket, bytes)).resume());
const silent = () => rawServer((socket) => socket.resume());

/** Fails each URL with both families of client, and counts the errors that were published. */
async function failAll({ clients, failure }, urls) {
  let published = 0;
  const [channel, count] = [
    require('node:diagnostics_channel').channel('proxywide:error'),
    () => published++,
  ];
  channel.subscribe(count);
  const errors = await Promise.all(
    urls.flatMap((url) => Object.values(clients).map((get) => failure(get(url)))),
  );
  channel.unsubscribe(count);
  return { errors, published };
}

async function expectFailure(scheme, server, expected, urls = ['https://origin.test', 'http://origin.test']) {
  const env = {
    ALL_PROXY: `${scheme}://ada:hunter2@${server.address}`,
    PROXYWIDE_TIMEOUT: expected.code === 'ETIMEDOUT' ? '200' : '',
  };
  const { errors, published } = await inChild(failAll, { env, input: urls });
  for (const error of errors) {
    expect(error).toMatchObject({
      name: 'ProxyError',
      proxy: `${scheme}://***@${server.address}`,
      ...expected,
    });
    expect(error.message).toContain(`${error.target}: the proxy ${error.proxy}`);
    expect(error.target).toMatch(/^origin\.test:(80|443)$/);
    expect(error.inspected).not.toMatch(SECRET);
  }
  expect(published).toBe(errors.length);
  return errors;
}

const words = (pattern) => expect.stringMatching(pattern);

describe.each(['http', 'https', 'socks5h', 'socks4a'])('a proxy for %s', (scheme) => {
  test('is down', async () => {
    await expectFailure(
      scheme,
      { address: `127.0.0.1:${await closedPort()}` },
      { code: 'ECONNREFUSED', message: words(/ALL_PROXY/) },
    );
  });

  test('has a name that does not resolve', async () => {
    await expectFailure(scheme, { address: 'proxy.test:1' }, { code: 'ENOTFOUND' });
  });

  test('is silent', async () => {
    // A forwarded request has no set-up to time: its silence may be the origin's.
    const urls = scheme === 'http' ? ['https://origin.test'] : undefined;
    await expectFailure(
      scheme,
      await silent(),
      { code: 'ETIMEDOUT', message: words(/PROXYWIDE_TIMEOUT/) },
      urls,
    );
  });

  test.each([
    ['hangs up at once', () => rawServer((socket) => socket.resume().end())],
    ['resets at once', () => rawServer((socket) => socket.resetAndDestroy())],
    ['hangs up after the request', () => answering((socket) => socket.end())],
    ['resets after the request', () => answering((socket) => socket.resetAndDestroy())],
  ])('%s', async (_, start) => {
    const server = await start();
    const urls = scheme === 'http' ? ['https://origin.test'] : undefined;
    await expectFailure(scheme, server, { code: 'ECONNRESET' }, urls);
    if (scheme === 'http') {
      // The hang-up of a forwarded request may be the origin's, so each client words it as it does without us.
      const input = ['http://origin.test'];
      const { errors } = await inChild(failAll, { env: { HTTP_PROXY: server.address }, input });
      expect(errors).toMatchObject(Array(2).fill({ code: words(/^(ECONNRESET|UND_ERR_SOCKET)$/) }));
    }
    // A connection that ends before a forwarded request is written on it is replaced, once.
    expect(server.connections).toBeLessThanOrEqual(scheme === 'http' ? 6 : 4);
  });

  test('is an SSH server', async () => {
    const server = await rawServer((socket) => socket.resume().write('SSH-2.0-OpenSSH_9.2\r\n'));
    await expectFailure(scheme, server, { code: 'ERR_PROXY_PROTOCOL', message: words(/SSH|TLS/) });
  });
});

test.each(['https', 'socks5h', 'socks4a'])('%s is spoken to an HTTP port', async (scheme) => {
  await expectFailure(scheme, await startProxy(), { code: 'ERR_PROXY_PROTOCOL', message: words(/scheme/) });
});

test('a server that echoes our request does not get the login into the error', async () => {
  await expectFailure('http', await rawServer((socket) => socket.pipe(socket)), {
    code: 'ERR_PROXY_PROTOCOL',
  });
});

test('a proxy hangs up in the middle of its answer', async () => {
  await expectFailure('http', await answering((socket) => socket.end('HTTP/1.1 200 OK\r\nA')), {
    code: 'ECONNRESET',
  });
  await expectFailure('socks5h', await answering((socket) => socket.end(Buffer.of(5, 0, 5))), {
    code: 'ECONNRESET',
  });
});

test('a proxy sends an endless header', async () => {
  const server = await answering((socket) => {
    const more = () => socket.writable && socket.write('x'.repeat(4096), more);
    socket.write('HTTP/1.1 200 OK\r\nA: ', more);
  });
  const code = 'ERR_PROXY_PROTOCOL';
  await expectFailure('http', server, { code, message: words(/64 KiB/) }, ['https://origin.test']);
  await expectFailure('http', server, { code, message: words(/1 MiB/) }, ['http://origin.test']);
});

test.each([302, 403, 407, 502, 503])(
  'CONNECT is answered %d, and nothing more is written',
  async (statusCode) => {
    const after = [];
    const server = await answering((socket) => {
      socket.on('data', (bytes) => after.push(String(bytes)));
      socket.write(`HTTP/1.1 ${statusCode} No\r\nLocation: /\r\nContent-Length: 2\r\n\r\nno`);
    });
    const code = statusCode === 407 ? 'ERR_PROXY_AUTH' : 'ERR_PROXY_REFUSED';
    await expectFailure('http', server, { code, statusCode, message: words(`${statusCode}`) }, [
      'https://origin.test',
    ]);
    expect([after, server.connections]).toEqual([[], 2]);
  },
);

test('a 407 to a forwarded request is an error too', async () => {
  const proxy = await startProxy({ login: 'ada:other' });
  await expectFailure('http', proxy, { code: 'ERR_PROXY_AUTH', statusCode: 407 }, ['http://origin.test']);
  expect(proxy.seen).toHaveLength(2);
});

test('each SOCKS reply has its own words', async () => {
  const messages = new Set();
  for (const reply of [1, 2, 3, 4, 5, 6, 7, 8, 91, 92, 93]) {
    const server = await startSocks({ reply });
    const expected = {
      code: reply > 91 ? 'ERR_PROXY_AUTH' : 'ERR_PROXY_REFUSED',
      message: words(`reply ${reply}\\)`),
    };
    const [{ message }] = await expectFailure(reply > 8 ? 'socks4a' : 'socks5h', server, expected, [
      'https://origin.test',
    ]);
    messages.add(message.replace(/\d+/g, ''));
  }
  expect(messages.size).toBe(11);
});

test.each([
  ['http', startProxy],
  ['socks5h', startSocks],
])('a proxy for %s that answers byte by byte works', async (scheme, start) => {
  const [origin, proxy] = [await startOrigin(), await start()];
  const slow = await rawServer(async (client) => {
    const upstream = client.pipe(require('node:net').connect(proxy.port, '127.0.0.1'));
    let count = 0;
    for await (const chunk of upstream.on('error', () => {})) {
      for (const part of count < 200 ? Array.from(chunk, (byte) => Buffer.of(byte)) : [chunk]) {
        client.write(part);
        if (count++ < 200) await new Promise((resolve) => setTimeout(resolve, 1));
      }
    }
  });
  const statuses = await inChild(
    ({ clients }, urls) =>
      Promise.all(urls.flatMap((url) => Object.values(clients).map(async (get) => (await get(url)).status))),
    { env: { ALL_PROXY: `${scheme}://${slow.address}` }, input: [origin.http, origin.https] },
  );
  expect(statuses).toEqual([200, 200, 200, 200]);
});

test("the caller's own ways to give up close the connection to a silent proxy", async () => {
  const ways = ['timeout', 'setTimeout', 'signal', 'destroy', 'fetch'];
  const giveUp = async ({ moduleFor, responseTo, failure, fetch, sleep }, { url, ways }) => {
    const attempt = (way) => {
      const signal = AbortSignal.timeout(600);
      if (way === 'fetch') return fetch(url, { signal });
      const request = moduleFor(url).get(url, { timeout: { timeout: 600 }, signal: { signal } }[way] ?? {});
      const stop = () => request.destroy(new RangeError('mine'));
      if (way === 'setTimeout') request.setTimeout(600);
      if (way === 'destroy') signal.onabort = stop;
      return responseTo(request.on('timeout', stop));
    };
    // undici loads first, so that it does not use up the others' time.
    new Request(url);
    const errors = await Promise.all(ways.map((way) => failure(attempt(way))));
    const holdsSocket = () => process.getActiveResourcesInfo().includes('TCPSocketWrap');
    for (let turn = 0; turn < 50 && holdsSocket(); turn++) await sleep(20);
    return [errors.map(({ name }) => name), holdsSocket()];
  };
  const check = async ([scheme, protocol]) => {
    const server = await silent();
    const options = {
      env: { ALL_PROXY: `${scheme}://${server.address}` },
      input: { url: `${protocol}://origin.test`, ways },
    };
    expect([scheme, protocol, ...(await inNewChild(giveUp, options))]).toEqual([
      scheme,
      protocol,
      ['RangeError', 'RangeError', 'AbortError', 'RangeError', 'TimeoutError'],
      false,
    ]);
    // Some undici releases dial once more after aborting a request that they had written, and leave that idle.
    expect(protocol + scheme === 'httphttp' ? [5, 6] : [5]).toContain(server.connections);
  };
  const pairs = [
    ['http', 'https'],
    ['http', 'http'],
    ['https', 'https'],
    ['socks5h', 'http'],
  ];
  await Promise.all(pairs.map(check));
});

test('pending tunnels count against maxSockets, and every queued request settles', async () => {
  let [open, most] = [0, 0];
  const server = await answering((socket) => {
    most = Math.max(most, ++open);
    setTimeout(() => (open--, socket.end('HTTP/1.1 403 No\r\n\r\n')), 30);
  });
  const codes = await inChild(
    async ({ http, failure }) => {
      const agent = new (require('node:https').Agent)({ maxSockets: 2, keepAlive: true });
      const errors = await Promise.all(
        Array.from({ length: 12 }, () => failure(http('https://origin.test', { agent }))),
      );
      return errors.map(({ code }) => code);
    },
    { env: { HTTPS_PROXY: server.address } },
  );
  expect([codes, most]).toEqual([Array(12).fill('ERR_PROXY_REFUSED'), 2]);
});

test('CR or LF in a host is refused before anything is sent', async () => {
  const proxy = await startProxy();
  const codes = await inChild(
    async ({ http, failure, proxywide }) => {
      const hostname = 'origin.test\r\nX: y';
      const options = { hostname, setHost: false, servername: 'origin.test' };
      const attempts = [
        http('https://a', options),
        http('http://a', options),
        proxywide.connect({ host: hostname, port: 1 }),
      ];
      return (await Promise.all(attempts.map(failure))).map(({ code }) => code);
    },
    { env: { ALL_PROXY: proxy.url } },
  );
  expect([codes, proxy.connections]).toEqual([Array(3).fill('ERR_PROXY_CONFIG'), 0]);
});

async function expectNewConnectionsAfterFreeze(start) {
  const [origin, proxy] = [await startOrigin(), await start()];
  const onSpawn = async (_, output) => {
    await until(() => output.stdout.includes('frozen'));
    for (const socket of proxy.sockets) socket.destroy();
  };
  await inNewChild(
    async ({ clients, sleep }, urls) => {
      const sendAll = (options) =>
        Promise.all(urls.flatMap((url) => Object.values(clients).map((send) => send(url, options))));
      await sendAll();
      await sleep(20);
      require('node:fs').writeSync(1, 'frozen\n');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
      globalThis.advanceClock(5000);
      await sendAll({ method: 'POST', body: 'once' });
    },
    {
      env: { ALL_PROXY: proxy.url },
      input: [origin.http, origin.https],
      onSpawn,
      flags: ['-r', require.resolve('../../support/clock')],
    },
  );
  expect(origin.seen.map(({ method }) => method)).toEqual([
    ...Array(4).fill('GET'),
    ...Array(4).fill('POST'),
  ]);
  expect(proxy.connections).toBe(8);
}

test('a POST after a freeze gets a new connection, through an HTTP proxy and through SOCKS', async () => {
  await Promise.all([startProxy, startSocks].map(expectNewConnectionsAfterFreeze));
});

describe.each(['http', 'fetch'])('with %s', (client) => {
  test.each(['http', 'https'])('a request to %s that was sent is never replayed', async (scheme) => {
    const [origin, proxy, spare] = [await startOrigin(), await startProxy(), await startProxy()];
    const run = inChild(
      async ({ clients, failure }, { client, url }) => {
        await clients[client](url);
        return failure(clients[client](`${url}/?delay=1000`, { method: 'POST', body: 'once' }));
      },
      { env: { PROXYWIDE_PROXY: `${proxy.url}, ${spare.url}` }, input: { client, url: origin[scheme] } },
    );
    await until(() => origin.seen.length === 2);
    for (const socket of proxy.sockets) socket.destroy();
    expect((await run).code).toMatch(/ECONNRESET|UND_ERR_SOCKET/);
    expect([origin.seen.length, spare.connections]).toEqual([2, 0]);
  });
});

test('PROXYWIDE_TIMEOUT does not bound a slow origin', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const statuses = await inChild(
    ({ clients }, url) => Promise.all(Object.values(clients).map(async (get) => (await get(url)).status)),
    { env: { HTTP_PROXY: proxy.url, PROXYWIDE_TIMEOUT: '600' }, input: `${origin.http}/?delay=800` },
  );
  expect([statuses, origin.seen.length]).toEqual([[200, 200], 2]);
});
