'use strict';
// Every limit counts only the time in which the program could have heard from its peer.
const fs = require('node:fs');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { residentChild } = require('../support/resident');
const { rawServer, temporaryDirectory, until } = require('../support/resources');
const { dial } = require('../support/wire');
const { Deadline } = require('../../src/common/deadline');

const inResidentChild = residentChild();
const stall = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const turn = () => new Promise((resolve) => setTimeout(resolve, 1));

describe('a deadline', () => {
  test('outlasts a stall of several times its length, and then expires', async () => {
    let hasExpired = false;
    new Deadline(100, () => (hasExpired = true));
    stall(300);
    await turn().then(turn).then(turn);
    expect(hasExpired).toBe(false);
    await until(() => hasExpired);
  });

  test('stands still while it is paused', async () => {
    let [ticks, ticksAtExpiry] = [0, undefined];
    new Deadline(
      1,
      () => (ticksAtExpiry = ticks),
      () => ++ticks < 20,
    );
    await until(() => ticksAtExpiry);
    expect(ticksAtExpiry).toBeGreaterThanOrEqual(20);
  });

  test('lets bytes that have arrived be read before it acts', async () => {
    const server = await rawServer(() => {});
    const client = dial(server.port);
    await until(() => server.sockets.size === 1);
    const first = new Promise((resolve) => {
      client.once('data', () => resolve('data'));
      // Asked at the deadline's last tick.
      const deadline = new Deadline(
        1,
        () => resolve('expiry'),
        () => {
          deadline.leftMs = 0;
          [...server.sockets][0].write('late');
          return false;
        },
      );
    });
    expect(await first).toBe('data');
  });
});

test.each([
  ['a tunnel', 'https', (proxy) => proxy.url],
  ['a login', 'http', (proxy) => proxy.bare],
  ['a list', 'https', (proxy) => `${proxy.url}, direct`],
  [
    'a PAC script',
    'https',
    (proxy) => `pac+data:,function FindProxyForURL() { return "PROXY ${proxy.address}" }`,
  ],
])('%s outlasts synchronous work of more than PROXYWIDE_TIMEOUT', async (_, scheme, settingFor) => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy({ login: 'a:b' })];
  const statuses = await inResidentChild(
    async ({ clients, stall, sleep, proxywide }, url) => {
      // The script's thread is started first, which may be slow on a busy machine.
      await proxywide.explain(url);
      const auth = () => sleep(20).then(() => 'a:b');
      proxywide.bootstrap({ timeout: 800, auth });
      const requests = Object.values(clients).map((get) => get(url));
      await sleep(5);
      stall(1000);
      return (await Promise.all(requests)).map(({ status }) => status);
    },
    { env: { PROXYWIDE_PROXY: settingFor(proxy), NO_PROXY: '<-loopback>' }, input: origin[scheme] },
  );
  expect([statuses, origin.seen.map(proxy.carried)]).toEqual([
    [200, 200],
    [true, true],
  ]);
});

test('a PAC script that is frozen in mid-run has not run out of time', async () => {
  // It runs until it sees a gap in the time. Its top level says by a look-up when it has loaded.
  const script = `dnsResolve('loaded.test');
    function FindProxyForURL() {
      for (var last = Date.now(), time; (time = Date.now()) - last < 2000; ) last = time;
      for (var step = 0; step < 100000; step++);
      return 'PROXY a.test:1';
    }`;
  const onSpawn = async (child, output) => {
    await until(() => output.stdout.includes('running'));
    child.kill('SIGSTOP');
    setTimeout(() => child.kill('SIGCONT'), 2200);
  };
  const { routes } = await inChild(
    async ({ proxywide, lookups, sleep }) => {
      const explained = proxywide.explain('https://origin.test');
      while (lookups.length === 0) await sleep(5);
      await sleep(200);
      console.log('running');
      return explained;
    },
    { env: { PROXYWIDE_PROXY: `pac+data:,${script}` }, onSpawn },
  );
  expect(routes).toEqual(['http://a.test:1']);
});

test("the relay's limits outlast a stall of its process", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const echoed = await inResidentChild(
    async ({ proxywide, stall, sleep }, { proxy, to }) => {
      const { once } = require('node:events');
      const relay = proxywide.createRelay({ proxy, handshakeTimeout: 600, idleTimeout: 600 });
      const socket = require('node:net').connect((await relay.listen()).port, '127.0.0.1');
      let text = '';
      socket.on('data', (bytes) => (text += bytes));
      for (const [sent, awaited] of [
        [`CONNECT ${to.host}:${to.port} HTTP/1.1\r\n\r\n`, 'hello\n'],
        ['ping', 'ping'],
      ]) {
        await sleep(10);
        stall(700);
        await sleep(10);
        socket.write(sent);
        while (!text.endsWith(awaited) && !socket.destroyed) await sleep(5);
      }
      // The fault that the limit is for.
      if (!socket.destroyed) await once(socket, 'close');
      await relay.close();
      return text.slice(-4);
    },
    { input: { proxy: proxy.url, to: origin.tcp } },
  );
  expect(echoed).toBe('ping');
});

describe("the system's tool", () => {
  const explainWith = (script, desktop = 'GNOME') => {
    const folder = temporaryDirectory({ gsettings: `#!/bin/sh\n${script}` });
    fs.chmodSync(`${folder}/gsettings`, 0o755);
    const env = {
      PROXYWIDE_PROXY: 'system',
      XDG_CURRENT_DESKTOP: desktop,
      XDG_CONFIG_HOME: folder,
      XDG_CONFIG_DIRS: folder,
      PATH: folder,
    };
    return inResidentChild(
      ({ proxywide }) =>
        proxywide.explain('https://origin.test').then(
          ({ routes }) => routes[0],
          ({ code }) => code,
        ),
      { env },
    );
  };

  test.each([
    ['prints nothing', 'exit 0'],
    ['is cut off', `echo "org.gnome.system.proxy autoconfig-url ''"`],
    ['is killed', 'kill -9 $$'],
  ])('has failed if it %s, also as the second source under KDE', async (_, script) => {
    expect([await explainWith(script), await explainWith(script, 'KDE')]).toEqual(
      Array(2).fill('ERR_PROXY_CONFIG'),
    );
  });

  test('may say that there is no proxy, and under KDE that it has no such settings', async () => {
    expect(await explainWith(`echo "org.gnome.system.proxy mode 'none'"`)).toBe('direct');
    expect(await explainWith('exit 1', 'KDE')).toBe('direct');
  });
});
