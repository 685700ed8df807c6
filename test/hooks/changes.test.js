'use strict';
// A request keeps the settings under which it began, wherever it waits.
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

test.each([
  ['stop()', 'direct'],
  ['configure()', 'b'],
])("at %s, undici's waiting requests keep their route, and the next ones go by %s", async (change, next) => {
  const { origin, settings, strays, wrongSecrets } = await startAll();
  await inChild(
    async ({ fetch, proxywide, sleep }, { urls, settings, change, next }) => {
      const { Client } = require('undici');
      const handle = proxywide.bootstrap(settings.a);
      const clients = urls.map((url) => new Client(url));
      const send = (route) =>
        urls.flatMap((url, at) => [
          fetch(`${url}/fetch/${route}`),
          ...[1, 2, 3].map(async () => {
            const { body } = await clients[at].request({
              method: 'GET',
              path: `/client/${route}`,
              reset: true,
            });
            await body.dump();
          }),
        ]);
      await Promise.all(send('a')).then(() => sleep(20));
      const underWay = send('a');
      if (change === 'stop()') handle.stop();
      else handle.configure(settings[next]);
      await Promise.all([...underWay, ...send(next)]);
    },
    { preload: false, input: { urls: [origin.http, origin.https], settings, change, next } },
  );
  expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 24]);
});

/** Fills private pools of the undici `name` under the settings `a`, changes to `next`, and sends as many requests again. */
async function waitInPools({ proxywide }, { urls, settings, name, next }) {
  const undici = require(name);
  const handle = proxywide.bootstrap(settings.a);
  const dispatcher = new undici.Agent({ connections: 2 });
  // An interceptor has the pool wrap each handler. That of version 6 keeps the pool's method from before any request.
  const interceptors = name === 'undici6' ? [] : [undici.interceptors.retry()];
  const pools = urls
    .map((url) => new undici.Pool(url, { connections: 1 }))
    .map((pool) => interceptors.reduce((inner, each) => inner.compose(each), pool));
  const send = (route) =>
    urls.flatMap((url, at) =>
      [1, 2, 3, 4].flatMap(() => [
        undici.fetch(`${url}/fetch/${route}`, { dispatcher }).then((response) => response.text()),
        undici.request(`${url}/agent/${route}`, { dispatcher }).then(({ body }) => body.dump()),
        pools[at].request({ method: 'GET', path: `/pool/${route}` }).then(({ body }) => body.dump()),
      ]),
    );
  const underWay = send('a');
  if (next === 'direct') handle.stop();
  else handle.configure(settings[next]);
  await Promise.all([...underWay, ...send(next)]);
}

describe.each(['undici6', 'undici'])('in the full pool of a private dispatcher of %s', (name) => {
  test.each(['direct', 'b'])('a request keeps its route when the next ones go by %s', async (next) => {
    const { origin, settings, strays, wrongSecrets } = await startAll();
    await inChild(waitInPools, {
      preload: false,
      input: { urls: [origin.http, origin.https], settings, name, next },
    });
    expect([strays(), wrongSecrets(), origin.seen.length]).toEqual([[], [], 48]);
  });
});

test('the patches go as soon as no request from before stop() waits', async () => {
  const { origin, settings, strays } = await startAll();
  const isPatched = await inChild(
    async ({ http, proxywide, sleep }, { url, settings }) => {
      const { prototype } = require('node:net').Socket;
      const { connect } = prototype;
      const agent = new (require('node:http').Agent)({ maxSockets: 1 });
      const handle = proxywide.bootstrap(settings.a);
      const underWay = [1, 2, 3].map(() => http(`${url}/a`, { agent }));
      handle.stop();
      const atStop = prototype.connect !== connect;
      await Promise.all([...underWay, http(`${url}/direct`, { agent })]);
      for (let tries = 0; tries < 200 && prototype.connect !== connect; tries++) await sleep(20);
      return [atStop, prototype.connect !== connect];
    },
    { preload: false, input: { url: origin.http, settings } },
  );
  expect([isPatched, strays()]).toEqual([[true, false], []]);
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
