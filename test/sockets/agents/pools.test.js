'use strict';
const { startOrigin } = require('../../support/origin');
const { rawServer } = require('../../support/resources');
const { startProxy, startSocks } = require('../../support/proxy');
const { residentChild } = require('../../support/resident');

const inChild = residentChild();
const noProxy = '<-loopback>';

async function startAll() {
  const [origin, first, second] = [
    await startOrigin({ name: 'localhost' }),
    await startProxy(),
    await startSocks(),
  ];
  first.dialFrom('127.0.0.3');
  second.dialFrom('127.0.0.4');
  const routeOf = ({ fromAddress }) =>
    ({ '127.0.0.3': 'first', '127.0.0.4': 'second' })[fromAddress] ?? 'direct';
  const proxies = { first: first.url, second: second.url, direct: 'direct' };
  /** Each request names in its path the route that it should take. */
  const strays = () =>
    origin.seen.filter((entry) => entry.path !== `/${routeOf(entry)}`).map(({ path }) => path);
  return { origin, proxies, strays };
}

test.each(['http', 'https'])(
  'no connection of an %s agent serves two routes, whatever its limits and queue',
  async (scheme) => {
    const { origin, proxies, strays } = await startAll();
    const names = await inChild(
      async ({ http, moduleFor, proxywide }, { url, proxies }) => {
        const { Agent } = moduleFor(url);
        const { HttpAgent, HttpsAgent } = require('agentkeepalive');
        const agents = [{}, { maxSockets: 1 }, { maxTotalSockets: 2, scheduling: 'fifo' }].flatMap(
          (limits) => [
            new Agent({ keepAlive: true, ...limits }),
            new (url.startsWith('https') ? HttpsAgent : HttpAgent)(limits),
            proxywide.createAgent(limits),
          ],
        );
        const names = [];
        for (const agent of agents) {
          const send = (route) => (
            (process.env.PROXYWIDE_PROXY = proxies[route]),
            http(`${url}/${route}`, { agent })
          );
          const routes = ['direct', 'first', 'first', 'second', 'direct', 'first'];
          for (const route of routes) await send(route);
          await Promise.all([...routes, ...routes].map(send));
          names.push(Object.keys(agent.freeSockets).length);
          agent.destroy();
        }
        return names;
      },
      { env: { NO_PROXY: noProxy }, input: { url: origin[scheme], proxies } },
    );
    expect([strays(), origin.seen.length, Math.max(...names)]).toEqual([[], 9 * 18, 1]);
  },
);

test('a proxy function that alternates keeps a connection for each route, each in its own pool', async () => {
  const { origin, proxies, strays } = await startAll();
  const free = await inChild(
    async ({ http, proxywide, sleep }, { url, proxies, noProxy }) => {
      proxywide.bootstrap({ noProxy, proxy: ({ pathname }) => proxies[pathname.slice(1)] });
      const agent = new (require('node:https').Agent)({ keepAlive: true });
      for (let round = 0; round < 3; round++)
        for (const route of Object.keys(proxies)) await http(`${url}/${route}`, { agent });
      await sleep(0);
      return Object.values(agent.freeSockets).map(({ length }) => length);
    },
    { preload: false, input: { url: origin.https, proxies, noProxy } },
  );
  expect([strays(), free, new Set(origin.seen.map(({ fromPort }) => fromPort)).size]).toEqual([
    [],
    [1, 1, 1],
    3,
  ]);
});

test.each([
  ['idle', false],
  ['busy', true],
])(
  "getName() names a request's pool after a change of route that finds the former one %s",
  async (_, isBusy) => {
    const { origin, proxies, strays } = await startAll();
    const pools = await inChild(
      async ({ http, sleep }, { url, proxies, isBusy }) => {
        const agent = new (require('node:http').Agent)({ keepAlive: true });
        const send = (route) => (
          (process.env.PROXYWIDE_PROXY = proxies[route]),
          http(`${url}/${route}`, { agent })
        );
        await Promise.all([
          isBusy ? send('first') : await send('first').then(() => sleep(0)),
          send('second'),
        ]);
        await sleep(20);
        const name = agent.getName({ host: 'localhost', port: new URL(url).port });
        return [Object.keys(agent.freeSockets).length, agent.freeSockets[name].length, agent.destroy()].slice(
          0,
          2,
        );
      },
      { env: { NO_PROXY: noProxy }, input: { url: origin.http, proxies, isBusy } },
    );
    expect([strays(), pools]).toEqual([[], [1, 1]]);
  },
);

test('requests that are queued at stop() finish on their route, and later ones go direct', async () => {
  const { origin, proxies, strays } = await startAll();
  await inChild(
    async ({ http, proxywide }, { url, proxy, noProxy }) => {
      const handle = proxywide.bootstrap({ proxy, noProxy });
      const agent = new (require('node:https').Agent)({ keepAlive: true, maxSockets: 1 });
      const queued = [1, 2, 3].map(() => http(`${url}/first`, { agent }));
      handle.stop();
      await Promise.all([...queued, http(`${url}/direct`, { agent })]);
    },
    { preload: false, input: { url: origin.https, proxy: proxies.first, noProxy } },
  );
  expect([strays(), origin.seen.length]).toEqual([[], 4]);
});

test.each([{}, { proxy: 'http://127.0.0.1:9' }])(
  'bootstrap(%j) and stop() drop no direct connection',
  async (options) => {
    const origin = await startOrigin({ name: 'localhost' });
    await inChild(
      async ({ http, fetch, proxywide }, { url, options }) => {
        const dispatcher = new (require('undici6').Agent)({ connections: 1 });
        const send = async () => {
          await http(url).then(() => fetch(url));
          await (await require('undici6').request(url, { dispatcher })).body.json();
        };
        await send();
        const handle = proxywide.bootstrap(options);
        await send()
          .then(() => handle.configure({ timeout: 5000 }))
          .then(send);
        handle.stop();
        await send();
      },
      { preload: false, input: { url: origin.https, options } },
    );
    expect(new Set(origin.seen.map(({ fromPort }) => fromPort)).size).toBe(3);
  },
);

test("a request's timeout option holds until it is connected, and without one setTimeout() acts on a silent proxy", async () => {
  const silent = await rawServer((socket) => socket.resume());
  const timeouts = await inChild(
    async () => {
      const limitOf = async (options, ms) => {
        const request = require('node:https')
          .get('https://origin.test', options)
          .on('error', () => {});
        await new Promise((resolve) =>
          request.setTimeout(ms).once('socket', () => setImmediate(() => setImmediate(resolve))),
        );
        return request.destroy().socket.timeout;
      };
      return [
        await limitOf({ timeout: 7000 }, 60_000),
        await limitOf({ timeout: 7000 }, 3000),
        await limitOf({}, 60_000),
        await limitOf({}, 3000),
        await limitOf({}, 0),
      ];
    },
    { env: { HTTPS_PROXY: silent.address } },
  );
  expect(timeouts).toEqual([7000, 7000, 5000, 3000, 5000]);
});

test('keep-alive reaches the connection that carries the socket', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const minutes = await inChild(
    async ({ moduleFor }, urls) => {
      const minutes = [];
      for (const url of [urls.http, urls.https]) {
        const [response] = await require('node:events').once(
          moduleFor(url).get(url, { headers: { accept: 'text/event-stream' } }),
          'response',
        );
        const { localPort } = response.socket.setKeepAlive(true, 600_000);
        // The kernel lists each connection's timer, which is of kind 2 for keep-alive, in hundredths of a second.
        const row = new RegExp(`^ *\\d+: \\w+:0*${localPort.toString(16)} \\S+ 01 \\S+ 02:(\\w+)`, 'im');
        minutes.push(
          Math.round(
            parseInt(row.exec(require('node:fs').readFileSync('/proc/net/tcp', 'utf8'))?.[1], 16) / 6000,
          ),
        );
        response.destroy();
      }
      return minutes;
    },
    { env: { ALL_PROXY: proxy.url }, input: origin.urls },
  );
  expect(minutes).toEqual([10, 10]);
});

test("a target's first bytes reach an onread socket when they come with the proxy's answer", async () => {
  const proxy = await rawServer((socket) =>
    socket.once('data', () => socket.end('HTTP/1.1 200 OK\r\n\r\n220 ready')),
  );
  const texts = await inChild(
    async ({ converse }) => {
      const [net, parts, to] = [require('node:net'), [], { host: 'origin.test', port: 25 }];
      const onread = {
        buffer: () => Buffer.alloc(4),
        callback: (size, buffer) => void parts.push(buffer.subarray(0, size)),
      };
      await require('node:events').once(new net.Socket({ onread }).connect(to), 'close');
      const plain = net.connect(to);
      return [parts.join(''), await converse(plain, ''), plain.bytesRead, plain.bytesWritten];
    },
    { env: { ALL_PROXY: proxy.address, PROXYWIDE_SOCKETS: 'route' } },
  );
  expect(texts).toEqual(['220 ready', '220 ready', 9, 0]);
});

test('an agent keeps no listener of ours once it is idle, however often the package is started', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const counts = await inChild(
    async ({ proxywide, http }, { url, proxy }) => {
      const agent = new (require('node:http').Agent)({ keepAlive: true });
      const before = agent.listenerCount('free');
      for (let round = 0; round < 12; round++) {
        const handle = proxywide.bootstrap({ proxy, noProxy: '<-loopback>' });
        const response = http(url, { agent });
        handle.stop();
        await response.then(() => new Promise(setImmediate)).then(() => new Promise(setImmediate));
      }
      return [before, agent.listenerCount('free')];
    },
    { preload: false, input: { url: origin.http, proxy: proxy.url } },
  );
  expect([counts, origin.seen.map(proxy.carried)]).toEqual([[1, 1], Array(12).fill(true)]);
});
