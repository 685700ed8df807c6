'use strict';
// A request of an agent or of the global dispatcher keeps the settings under which it began, wherever it waits.
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { basic, startProxy } = require('../support/proxy');

const noProxy = '<-loopback>';

/** Two proxies, each with a login and a header of its own. A request names in its path the one that it should take. */
async function startAll() {
  const origin = await startOrigin({ name: 'localhost' });
  const proxies = { a: await startProxy({ login: 'a:for-a' }), b: await startProxy({ login: 'b:for-b' }) };
  const settings = { direct: { proxy: 'direct', noProxy } };
  for (const [name, { bare }] of Object.entries(proxies))
    settings[name] = { proxy: bare, auth: `${name}:for-${name}`, proxyHeaders: { 'X-For': name }, noProxy };
  const wrongSecrets = () =>
    Object.entries(proxies).flatMap(([name, { seen }]) =>
      seen.filter(({ headers }) => {
        const login = headers['proxy-authorization'];
        return headers['x-for'] !== name || (login && login !== basic(`${name}:for-${name}`));
      }),
    );
  // Each proxy connects from an address of its own, since a port may be used again.
  const addresses = { '127.0.0.1': 'direct', '127.0.0.3': 'a', '127.0.0.4': 'b' };
  proxies.a.dialFrom('127.0.0.3');
  proxies.b.dialFrom('127.0.0.4');
  const strays = () =>
    origin.seen
      .map(({ path, fromAddress }) => `${path} by ${addresses[fromAddress]}`)
      .filter((line) => !/\/(\w+) by \1$/.test(line));
  return { origin, settings, strays, wrongSecrets };
}

test.each([1, 2, 3])('bootstrap(), configure() and stop() under load, from seed %i', async (seed) => {
  const { origin, settings, strays, wrongSecrets } = await startAll();
  await inChild(
    async ({ http, moduleFor, proxywide, sleep }, { urls, settings, seed }) => {
      const random = (below) => (seed = (seed * 48271 + 11) % 2147483647) % below;
      const close = { connection: 'close' };
      const senders = urls.flatMap((url) =>
        [{}, { maxSockets: 2 }].flatMap((limits) => {
          const agent = new (moduleFor(url).Agent)({ keepAlive: true, ...limits });
          return [{}, close].map((headers) => (path) => http(`${url}/http/${path}`, { agent, headers }));
        }),
      );
      let [handle, route] = [undefined, 'direct'];
      const requests = [];
      for (let round = 0; round < 25; round++) {
        for (let count = 0; count < 8; count++) requests.push(senders[random(senders.length)](route));
        if (random(2)) await sleep(random(30));
        route = ['a', 'b', 'direct'][random(3)];
        if (route === 'direct' && handle && random(3)) handle = handle.stop();
        else if (handle) handle.configure(settings[route]);
        else handle = proxywide.bootstrap(settings[route]);
      }
      await Promise.all(requests);
    },
    { preload: false, input: { urls: [origin.http, origin.https], settings, seed } },
  );
  expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 200]);
});

describe.each(['undici6', 'undici'])('in the full pool of a global dispatcher of %s', (name) => {
  test.each(['direct', 'b'])('a request keeps its route when the next ones go by %s', async (next) => {
    const { origin, settings, strays, wrongSecrets } = await startAll();
    await inChild(
      async ({ proxywide }, { urls, settings, name, next }) => {
        const undici = require(name);
        undici.setGlobalDispatcher(new undici.Agent({ connections: 2 }));
        const handle = proxywide.bootstrap(settings.a);
        const send = (route) =>
          urls.flatMap((url) =>
            [1, 2, 3, 4].flatMap(() => [
              undici.fetch(`${url}/fetch/${route}`).then((response) => response.text()),
              undici.request(`${url}/request/${route}`, { reset: true }).then(({ body }) => body.dump()),
            ]),
          );
        const underWay = send('a');
        if (next === 'direct') handle.stop();
        else handle.configure(settings[next]);
        await Promise.all([...underWay, ...send(next)]);
      },
      { preload: false, input: { urls: [origin.http, origin.https], settings, name, next } },
    );
    expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 32]);
  });
});

test('in a private pool a connection keeps its route, and a new one takes the new route', async () => {
  const { origin, settings, strays, wrongSecrets } = await startAll();
  await inChild(
    async ({ proxywide }, { url, settings }) => {
      const handle = proxywide.bootstrap(settings.a);
      const client = new (require('undici').Client)(url);
      const get = (path, reset) =>
        client.request({ method: 'GET', path, reset }).then(({ body }) => body.dump());
      await get('/a');
      handle.configure(settings.b);
      await get('/a', true).then(() => get('/b', true));
    },
    { preload: false, input: { url: origin.https, settings } },
  );
  expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 3]);
});

test.each([
  ['an interceptor', (undici) => new undici.Agent().compose(undici.interceptors.retry())],
  ['a connect function', (undici) => new undici.Agent({ connect: undici.buildConnector({}) })],
  [
    'a factory',
    (undici) => new undici.Agent({ factory: (origin, all) => new undici.Pool(origin.trim(), all) }),
  ],
])(
  'a global dispatcher with %s follows each change, and shows its requests their true origin',
  async (_, make) => {
    const { origin, settings, strays } = await startAll();
    const origins = await inChild(
      async ({ proxywide, sleep }, { url, settings, make }) => {
        const [undici, origins] = [require('undici'), new Set()];
        undici.setGlobalDispatcher(eval(make)(undici));
        require('node:diagnostics_channel').subscribe('undici:request:create', ({ request }) =>
          origins.add(request.origin),
        );
        for (const route of ['a', 'direct', 'b', 'a']) {
          proxywide.bootstrap(settings[route]);
          await (await undici.request(`${url}/${route}`)).body.dump().then(() => sleep(5));
        }
        return [...origins];
      },
      { preload: false, input: { url: origin.https, settings, make: String(make) } },
    );
    expect([strays(), origin.seen.length, origins]).toEqual([[], 4, [origin.https]]);
  },
);

test('a fetch in the same turn as a WebSocket follows configure(), and the WebSocket stays open', async () => {
  const { origin, settings, strays } = await startAll();
  const echo = await inChild(
    async ({ fetch, proxywide, sleep }, { urls, settings }) => {
      const { once } = require('node:events');
      const handle = proxywide.bootstrap(settings.direct);
      const socket = new (require('ws'))(`${urls.wss}/direct`);
      await Promise.all([fetch(`${urls.https}/direct`), once(socket, 'open')]).then(() => sleep(5));
      handle.configure(settings.a);
      await fetch(`${urls.https}/a`);
      socket.send('open');
      return String((await once(socket, 'message').finally(() => socket.close()))[0]);
    },
    { preload: false, input: { urls: origin.urls, settings } },
  );
  expect([strays(), origin.seen.length, echo]).toEqual([[], 3, 'open']);
});

test('the pools of former routes are dropped, with their connections', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const counts = await inChild(
    async ({ http, fetch, proxywide, sleep }, { url, proxy }) => {
      const sockets = [];
      const { subscribe } = require('node:diagnostics_channel');
      subscribe('undici:client:connected', ({ socket }) => sockets.push(socket));
      subscribe('http.client.response.finish', ({ request }) => sockets.push(request.socket));
      for (let change = 0; change < 10; change++) {
        proxywide.bootstrap({ proxy: `http://session-${change}:x@${proxy}` });
        await http(url).then(() => fetch(url));
      }
      await sleep(20);
      const open = sockets.filter(({ destroyed }) => !destroyed).length;
      const dispatcher = require('undici').getGlobalDispatcher();
      const pools = Object.getOwnPropertySymbols(dispatcher).find(
        ({ description }) => description === 'clients',
      );
      return [sockets.length, open, dispatcher[pools].size];
    },
    { preload: false, input: { url: origin.https, proxy: proxy.address } },
  );
  expect(counts).toEqual([20, 2, 1]);
});

test('after stop() the patches stay, idle, and a later bootstrap() uses them again', async () => {
  const { origin, settings, strays } = await startAll();
  const isSame = await inChild(
    async ({ http, fetch, proxywide }, { url, settings }) => {
      const { prototype } = require('node:net').Socket;
      const agent = new (require('node:http').Agent)({ maxSockets: 1 });
      const handle = proxywide.bootstrap(settings.a);
      const { connect } = prototype;
      const underWay = [1, 2, 3].map(() => http(`${url}/a`, { agent }));
      handle.stop();
      await Promise.all([...underWay, http(`${url}/direct`, { agent }), fetch(`${url}/direct`)]);
      proxywide.bootstrap(settings.b);
      await Promise.all([http(`${url}/b`, { agent }), fetch(`${url}/b`)]);
      return prototype.connect === connect;
    },
    { preload: false, input: { url: origin.http, settings } },
  );
  expect([isSame, strays(), origin.seen.length]).toEqual([true, [], 7]);
});

test('variables that change together send the former proxy no new secret, and a password alone still changes', async () => {
  const { origin, settings, strays, wrongSecrets } = await startAll();
  await inChild(
    async ({ http, proxywide }, { url, settings }) => {
      const use = (name, auth = settings[name].auth) =>
        Object.assign(process.env, {
          HTTPS_PROXY: settings[name].proxy,
          PROXYWIDE_AUTH: auth,
          PROXYWIDE_HEADERS: `X-For: ${name}`,
        });
      use('a');
      const underWay = http(`${url}/a`);
      use('b', 'b:stale');
      await underWay;
      await proxywide.explain(url);
      use('b');
      await http(`${url}/b`);
    },
    { env: { NO_PROXY: noProxy }, input: { url: origin.https, settings } },
  );
  expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 2]);
});

test('beside configure(), the abort of one fetch fails no other', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const failures = await inChild(
    async ({ proxywide }, { url, proxy }) => {
      const handle = proxywide.bootstrap({ proxy });
      const failures = [];
      let [next, seed] = [0, 3];
      const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
      const work = async () => {
        while (next++ < 1500) {
          if (next % 20 === 0) handle.configure({ proxy });
          const signal = random(2) ? AbortSignal.timeout(random(40)) : undefined;
          const read = fetch(`${url}/?delay=5`, { signal }).then((response) => response.text());
          await read.catch((error) => signal || failures.push(error.cause?.message));
        }
      };
      await Promise.all(Array.from({ length: 32 }, work));
      return failures;
    },
    { preload: false, input: { url: origin.http, proxy: proxy.url } },
  );
  expect(failures).toEqual([]);
});

test('a dispatcher that is still connecting at bootstrap() sends no later request direct', async () => {
  const { origin, settings, strays } = await startAll();
  await inChild(
    async ({ proxywide, failure }, { url, settings }) => {
      const dispatcher = new (require('undici').Agent)();
      const get = (path) =>
        failure(dispatcher.request({ origin: url, path, method: 'GET' }).then(({ body }) => body.dump()));
      const first = get('/direct');
      proxywide.bootstrap(settings.a);
      await Promise.all([first, get('/a')]);
      for (let count = 0; count < 3; count++) await get('/a');
    },
    { preload: false, input: { url: origin.http, settings } },
  );
  expect([strays(), origin.seen.filter(({ path }) => path === '/a').length]).toEqual([[], 4]);
});

test("a private dispatcher's connection from before bootstrap() fails once, and carries nothing direct", async () => {
  const { origin, settings, strays } = await startAll();
  const codes = await inChild(
    async ({ proxywide, failure, sleep }, { url, settings }) => {
      const client = new (require('undici').Client)(url);
      const get = (path) => failure(client.request({ path, method: 'GET' }).then(({ body }) => body.dump()));
      await get('/direct').then(() => sleep(10));
      proxywide.bootstrap(settings.a);
      return [(await get('/a')).code, (await get('/a').finally(() => client.close())).code ?? 'served'];
    },
    { preload: false, input: { url: origin.http, settings } },
  );
  expect([codes, strays()]).toEqual([['ECONNRESET', 'served'], []]);
});

test.each(['nothing', 'proxywide/lite'])(
  'a fetch that began under %s survives the bootstrap() that follows it',
  async (first) => {
    const { origin, settings, strays } = await startAll();
    await inChild(
      async ({ fetch, proxywide }, { urls, settings, first }) => {
        if (first !== 'nothing') require(first).bootstrap(settings.a);
        const underWay = urls.map((url) => fetch(`${url}/${first === 'nothing' ? 'direct' : 'a'}`));
        proxywide.bootstrap(settings.b);
        await Promise.all(underWay);
        await Promise.all(urls.map((url) => fetch(`${url}/b`)));
      },
      { preload: false, input: { urls: [origin.http, origin.https], settings, first } },
    );
    expect([strays(), origin.seen.length]).toEqual([[], 4]);
  },
);
