'use strict';
// A list goes direct only on evidence that its proxy is down.
const { execute, REGISTER, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { residentChild } = require('../support/resident');
const { closedPort, rawServer, until } = require('../support/resources');
const { ok, scripted } = require('../support/wire');

const inChild = residentChild();
const NO_PROXY = '<-loopback>';
const startLocalOrigin = () => startOrigin({ name: 'localhost' });
const closedAddress = async () => `127.0.0.1:${await closedPort()}`;

/** Gets each URL in turn on a new connection. Resolves to the statuses and error codes. */
const getEach = (urls, env) =>
  inChild(
    async ({ http, failure }, urls) => {
      const outcomes = [];
      for (const url of urls) outcomes.push(await failure(http(url, { agent: false })));
      return outcomes.map(({ unexpected, code }) => unexpected?.status ?? code);
    },
    { env: { NO_PROXY, ...env }, input: urls },
  );

describe('a proxy that has accepted the connection', () => {
  test('gets the whole time limit over a slow site, where only direct follows', async () => {
    const [origin, proxy] = [await startLocalOrigin(), await startProxy({ delay: () => 500 })];
    const env = {
      PROXYWIDE_PROXY: `${proxy.url}, direct, direct, direct, direct`,
      PROXYWIDE_TIMEOUT: '1500',
    };
    expect([await getEach([origin.https], env), origin.seen.map(proxy.carried)]).toEqual([[200], [true]]);
  });

  test.each([
    ['stays silent', (socket) => socket.resume(), 'ETIMEDOUT'],
    ['hangs up', (socket) => socket.resume().end(), 'ECONNRESET'],
    ['resets it', (socket) => socket.resetAndDestroy(), 'ECONNRESET'],
  ])('and %s sends nothing direct, now or later', async (_, serve, code) => {
    const [origin, proxy] = [await startLocalOrigin(), await rawServer(serve)];
    const urls =
      code === 'ETIMEDOUT' ? [origin.https] : [origin.https, origin.http, origin.http, origin.https];
    for (const scheme of ['http', 'https', 'socks5h']) {
      const env = {
        PROXYWIDE_PROXY: `${scheme}://${proxy.address}, direct`,
        PROXYWIDE_TIMEOUT: code === 'ETIMEDOUT' ? '150' : '',
      };
      expect(await getEach(urls, env)).toEqual(urls.map(() => code));
    }
    expect(origin.seen).toEqual([]);
  });

  test('gets a second try, and direct none, if the next proxy is down', async () => {
    let count = 0;
    const [origin, proxy] = [
      await startLocalOrigin(),
      await startProxy({ delay: () => (count++ ? 0 : 5000) }),
    ];
    const env = {
      PROXYWIDE_PROXY: `${proxy.url}, ${await closedAddress()}, direct`,
      PROXYWIDE_TIMEOUT: '1200',
    };
    expect([await getEach([origin.https], env), origin.seen.map(proxy.carried)]).toEqual([[200], [true]]);
  });

  test('stays ahead of direct when it has been demoted for its silence', async () => {
    let count = 0;
    const [origin, slow, spare] = [
      await startLocalOrigin(),
      await startProxy({ delay: () => (count++ ? 0 : 5000) }),
      await startSocks(),
    ];
    const env = { PROXYWIDE_PROXY: `${slow.url}, ${spare.url}, direct`, PROXYWIDE_TIMEOUT: '1200' };
    const outcomes = getEach([`${origin.https}/?delay=100`, origin.https], env);
    await until(() => origin.seen.length === 1);
    spare.stopListening();
    expect(await outcomes).toEqual([200, 200]);
    expect([spare.carried(origin.seen[0]), slow.carried(origin.seen[1])]).toEqual([true, true]);
  });

  test('and drops a forwarded request is passed over by the next, for another proxy', async () => {
    const [origin, spare] = [await startOrigin(), await startProxy()];
    const broken = await rawServer((socket) => socket.once('data', () => socket.end()));
    const outcomes = await getEach(Array(3).fill(origin.http), {
      PROXYWIDE_PROXY: `${broken.address}, ${spare.url}`,
    });
    expect(outcomes).toEqual(['ECONNRESET', 200, 200]);
  });
});

test('a proxy that hangs up on our OPTIONS alone keeps its place', async () => {
  const spare = await startProxy();
  const proxy = await scripted((head, socket) =>
    head.startsWith('OPTIONS') ? void socket.end() : ok('hello'),
  );
  const outcomes = await getEach(Array(2).fill('http://origin.test'), {
    PROXYWIDE_PROXY: `${proxy.url}, ${spare.url}`,
  });
  expect([outcomes, spare.connections]).toEqual([[200, 200], 0]);
});

test('a proxy is demoted only once a later route has worked', async () => {
  const [origin, port] = [await startLocalOrigin(), await closedPort()];
  const proxy = await startProxy();
  const routes = await inChild(
    async ({ http, failure }, { urls, port, proxyPort }) => {
      const net = require('node:net');
      // Neither the proxy nor the target is up, as when the machine is between two networks.
      await failure(http(urls.down));
      const back = net.createServer((socket) =>
        require('node:stream').pipeline(socket, net.connect(proxyPort, '127.0.0.1'), socket, () => {}),
      );
      await require('node:events').once(back.listen(port, '127.0.0.1'), 'listening');
      return http(urls.up, { agent: false }).finally(() => back.close());
    },
    {
      env: { PROXYWIDE_PROXY: `127.0.0.1:${port}, direct`, NO_PROXY },
      input: {
        urls: { down: `https://localhost:${await closedPort()}`, up: origin.https },
        port,
        proxyPort: proxy.port,
      },
    },
  );
  expect([routes.status, origin.seen.map(proxy.carried)]).toEqual([200, [true]]);
});

test('the first fall back to direct is told once, with its cause', async () => {
  const [origin, address] = [await startLocalOrigin(), await closedAddress()];
  const { stderr } = await runScenario(
    ({ clients }, urls) => Promise.all(urls.flatMap((url) => Object.values(clients).map((get) => get(url)))),
    {
      env: { PROXYWIDE_PROXY: `http://ada:hunter2@${address}, direct`, NO_PROXY },
      input: [origin.http, origin.https],
    },
  );
  expect(stderr.match(/\S+ ProxywideWarning.*/g)).toEqual([
    expect.stringMatching(/WARN_PROXY_DIRECT.*go direct.*PROXYWIDE_PROXY.*ECONNREFUSED/),
  ]);
  expect([stderr.includes('hunter2'), origin.seen.length]).toEqual([false, 4]);
});

/** Makes the requests at once, with a DNS that takes `ms` over each name in turn. Resolves to the names asked for. */
async function burstWithSlowDns({ http, sleep }, { urls, ms }) {
  const dns = require('node:dns');
  const [real, asked] = [dns.lookup, []];
  let queue = Promise.resolve();
  dns.lookup = (name, options, callback) => {
    asked.push(name);
    queue = queue.then(() => sleep(ms)).then(() => real('localhost', options, callback));
  };
  await Promise.all(urls.map((url) => http(url, { agent: false }))).finally(() => (dns.lookup = real));
  return asked;
}

test("a burst looks the proxy's name up once, and the wait for it is not the proxy's", async () => {
  const [origin, proxy] = [await startLocalOrigin(), await startProxy()];
  const asked = await inChild(burstWithSlowDns, {
    env: {
      PROXYWIDE_PROXY: `proxy.test:${proxy.port}${', direct'.repeat(19)}`,
      PROXYWIDE_TIMEOUT: '6000',
      NO_PROXY,
    },
    input: { urls: Array(10).fill([origin.http, origin.https]).flat(), ms: 500 },
  });
  expect([asked, origin.seen.map(proxy.carried)]).toEqual([['proxy.test'], Array(20).fill(true)]);
});

test("a PAC script's dnsResolve() gets the true answer from a queue that outlasts PROXYWIDE_TIMEOUT", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const script = `function FindProxyForURL(url, host) { return isResolvable(host) ? 'PROXY ${proxy.address}' : 'PROXY 127.0.0.1:1' }`;
  const urls = Array.from({ length: 20 }, (_, index) => `http://host${index}.test:${origin.ports.http}`);
  await inChild(burstWithSlowDns, {
    env: { PROXYWIDE_PROXY: `pac+data:,${script}`, PROXYWIDE_TIMEOUT: '1500' },
    input: { urls, ms: 100 },
  });
  expect(origin.seen.map(proxy.carried)).toEqual(Array(20).fill(true));
});

test("a stall in which Node gives up the proxy's first address does not make the proxy count as down", async () => {
  const [origin, proxy] = [await startLocalOrigin(), await startProxy()];
  await inChild(
    async ({ http, stall }, url) => {
      const dns = require('node:dns');
      const real = dns.lookup;
      const addresses = ['127.0.0.1', '127.0.0.2'].map((address) => ({ address, family: 4 }));
      dns.lookup = (name, options, callback) =>
        name === 'proxy.test'
          ? setImmediate(() => (callback(null, addresses), stall(300)))
          : real(name, options, callback);
      await http(url, { agent: false }).finally(() => (dns.lookup = real));
    },
    { env: { PROXYWIDE_PROXY: `proxy.test:${proxy.port}, direct`, NO_PROXY }, input: origin.https },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test.each([
  ['an address', (proxy) => `${proxy.address}, direct`],
  ['a name', (proxy) => `localhost:${proxy.port}, direct`],
  [
    'a script',
    (proxy) =>
      `pac+data:,function FindProxyForURL(url) { return /late/.test(url) && !isResolvable('localhost') ? 'DIRECT' : 'PROXY ${proxy.address}' }`,
  ],
])('a moment without descriptors fails its request, and sends none direct (%s)', async (_, settingFor) => {
  const [origin, proxy] = [await startLocalOrigin(), await startProxy()];
  const program = async (url) => {
    const fs = require('node:fs');
    const get = (path) =>
      new Promise((resolve) =>
        require('node:http')
          .get(url + path, { agent: false }, (response) => resolve(response.resume().statusCode))
          .on('error', (error) => resolve(error.message)),
      );
    await get('/early');
    await require('node:timers/promises').setTimeout(50);
    const held = [];
    try {
      for (;;) held.push(fs.openSync('/dev/null'));
    } catch {
      // All are taken.
    }
    const short = await get('/late');
    held.forEach((fd) => fs.closeSync(fd));
    console.log(JSON.stringify([short, await get('/late')]));
  };
  const { stdout, stderr } = await execute(
    'sh',
    [
      '-c',
      'ulimit -n 128 && exec "$@"',
      'sh',
      process.execPath,
      '-r',
      REGISTER,
      '-e',
      `(${program})('${origin.http}')`,
    ],
    { env: { PROXYWIDE_PROXY: settingFor(proxy), NO_PROXY } },
  );
  expect([stderr, JSON.parse(stdout)]).toEqual(['', [expect.stringContaining('EMFILE'), 200]]);
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
});
