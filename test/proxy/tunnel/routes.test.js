'use strict';
const { startOrigin } = require('../../support/origin');
const { basic, startProxy, startSocks } = require('../../support/proxy');
const { certificate, certificatePath, identity } = require('../../support/resources');
const { residentChild } = require('../../support/resident');

const inChild = residentChild();
const getAll = async ({ clients, lookups, sleep }, { client, urls, options, proxywide }) => {
  if (proxywide) require('.').bootstrap(proxywide);
  for (const url of urls) await clients[client](url, options).then(() => sleep(5));
  return lookups;
};
const getFailure = ({ clients, failure }, { client, url }) => failure(clients[client](url));

describe.each(['http', 'fetch'])('with %s', (client) => {
  const get = (urls, env, more) => inChild(getAll, { env, input: { client, urls, ...more } });

  test('plain HTTP is forwarded and TLS is tunnelled, with the login and proxyHeaders for the proxy alone', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
    const proxywide = { proxy: proxy.url, proxyHeaders: { 'Proxy-Team': 'blue' } };
    expect(await get([`${origin.http}/a?b`, origin.https], {}, { proxywide })).toEqual([]);
    expect(proxy.lines()).toEqual([`GET ${origin.http}/a?b`, `CONNECT origin.test:${origin.ports.https}`]);
    for (const { headers } of proxy.seen) {
      expect(headers).toMatchObject({ 'proxy-authorization': basic('ada:x'), 'proxy-team': 'blue' });
    }
    expect(JSON.stringify(origin.seen)).not.toMatch(/proxy-/);
    expect(origin.seen[1].servername).toBe('origin.test');
  });

  test.each([
    ['socks4', 'localhost', { version: 4, host: '127.0.0.1' }],
    ['socks4a', 'origin.test', { version: 4, host: 'origin.test' }],
    ['socks5', 'localhost', { version: 5, host: '127.0.0.1' }],
    ['socks5h', 'origin.test', { version: 5, host: 'origin.test' }],
    ['socks', 'origin.test', { version: 5, host: 'origin.test' }],
  ])('%s sends %s as %j', async (scheme, name, request) => {
    const [origin, proxy] = [await startOrigin({ name }), await startSocks({ login: 'ada:x' })];
    const env = { ALL_PROXY: `${scheme}://ada:x@${proxy.address}`, NO_PROXY: '<-loopback>' };
    expect(await get([origin.http, origin.https], env)).toEqual([]);
    expect(proxy.seen).toMatchObject([request, request].map((each) => ({ ...each, user: 'ada' })));
    expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  });

  describe.each([
    ['an HTTP proxy', startProxy],
    ['an HTTPS proxy', (options) => startProxy({ ...options, tls: true })],
    ['SOCKS', startSocks],
  ])('through %s', (_, start) => {
    test('an IPv6 proxy reaches an IPv6 target', async () => {
      const [origin, proxy] = [
        await startOrigin({ name: '[::1]', host: '::1' }),
        await start({ host: '::1' }),
      ];
      await get([origin.http, origin.https], { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' });
      expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
    });

    test('connections are kept alive, one for each origin', async () => {
      const [origin, proxy] = [await startOrigin(), await start()];
      const urls = [origin.http, origin.https, origin.https.replace('//', '//other.')];
      await get([...urls, ...urls, ...urls], { ALL_PROXY: proxy.url });
      expect([origin.seen.length, proxy.connections]).toEqual([9, 3]);
    });

    test.each(['127.0.0.1', 'localhost'])('the certificate must name the target %s', async (name) => {
      const [origin, proxy] = [await startOrigin({ name, cert: 'named' }), await start()];
      const env = { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' };
      const error = await inChild(getFailure, { env, input: { client, url: origin.https } });
      expect([error.code, origin.seen]).toEqual(['ERR_TLS_CERT_ALTNAME_INVALID', []]);
    });
  });

  test("an address is not checked against the proxy's name", async () => {
    const origin = await startOrigin({ name: '[::1]', host: '::1', cert: 'private' });
    const proxy = await startProxy();
    const env = {
      ALL_PROXY: proxy.url,
      NO_PROXY: '<-loopback>',
      PROXYWIDE_CA: certificatePath('private-ca'),
    };
    const error = await inChild(getFailure, { env, input: { client, url: origin.https } });
    expect(error.code).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
  });

  test('a chain passes HTTP, SOCKS and HTTPS proxies in order', async () => {
    const origin = await startOrigin();
    const hops = [
      await startProxy({ login: 'a:1' }),
      await startSocks({ login: 'b:2' }),
      await startProxy({ tls: true, login: 'c:3' }),
    ];
    await get([origin.https, origin.http], { PROXYWIDE_PROXY: hops.map(({ url }) => url).join(' > ') });
    expect(hops[0].lines()).toEqual(Array(2).fill(`CONNECT ${hops[1].address}`));
    expect(hops[1].seen.map(({ port }) => port)).toEqual([hops[2].port, hops[2].port]);
    expect(origin.seen.map(hops[2].carried)).toEqual([true, true]);
  });

  test('a redirect takes no proxy login to the origin', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
    const local = await startOrigin({ name: 'localhost' });
    const url = `${origin.http}/?redirect=${encodeURIComponent(`${origin.https}/?redirect=${local.http}`)}`;
    await inChild(
      ({ fetch }, { client, url }) =>
        client === 'fetch'
          ? fetch(url)
          : require('axios')
              .get(url)
              .then(() => 1),
      {
        env: { ALL_PROXY: proxy.url },
        input: { client, url },
      },
    );
    expect([...origin.seen, ...local.seen].map(({ headers }) => headers['proxy-authorization'])).toEqual(
      Array(3).fill(undefined),
    );
  });
});

test("an Agent keeps its TLS options and pools, and the proxy sees none of the target's identity", async () => {
  const origin = await startOrigin({ cert: 'private' });
  const proxy = await startProxy({
    tls: { requestCert: true, rejectUnauthorized: false, ca: certificate('ca') },
  });
  const pools = await inChild(
    async ({ http }, { url, ca, client }) => {
      const agent = new (require('node:https').Agent)({ keepAlive: true, ca, servername: 'localhost' });
      for (const options of [client, {}, client, {}]) await http(url, { agent, ...options });
      return Object.values(agent.freeSockets).map((sockets) => sockets.length);
    },
    {
      env: { HTTPS_PROXY: `https://localhost:${proxy.port}` },
      input: { url: origin.https, ca: certificate('private-ca'), client: identity('client') },
    },
  );
  expect(pools).toEqual([1, 1]);
  expect(origin.seen.map(({ clientName }) => clientName)).toEqual(['client', undefined, 'client', undefined]);
  expect(origin.seen[0].servername).toBe('localhost');
  expect(proxy.seen.map(({ clientName, servername }) => [clientName, servername])).toEqual(
    Array(2).fill([undefined, 'localhost']),
  );
});

test('proxyTls is for the proxy alone', async () => {
  const origin = await startOrigin();
  const tls = { ...identity('private'), requestCert: true, ca: certificate('ca') };
  const proxy = await startProxy({ tls });
  const proxywide = { proxy: proxy.url, proxyTls: { ca: certificate('private-ca'), ...identity('client') } };
  await inChild(getAll, { input: { client: 'http', urls: [origin.https], proxywide } });
  expect([proxy.seen[0].clientName, origin.seen[0].clientName]).toEqual(['client', undefined]);
});

test('TLS sessions are resumed, with the proxy and with the origin', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ tls: true })];
  const input = {
    client: 'http',
    urls: [origin.https, origin.https],
    options: { headers: { connection: 'close' } },
  };
  await inChild(getAll, { env: { HTTPS_PROXY: proxy.url }, input });
  expect([...proxy.seen, ...origin.seen].map(({ resumed }) => resumed)).toEqual([false, true, false, true]);
});

test("the caller's request shows its own path and headers, and never the login", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
  const result = await inChild(
    async ({ responseTo }, url) => {
      const request = require('node:http').get(`${url}/a`, { headers: { mine: '1' } });
      const show = () => require('node:util').inspect(request, { depth: 30, showHidden: true });
      const shown = [show()];
      request.on('response', () => shown.push(show()));
      await responseTo(request);
      return [request.path, request.getHeaderNames(), /hunter2|YWRhOmh1bnRlcjI/.test(shown.join())];
    },
    { env: { HTTP_PROXY: proxy.url }, input: origin.http },
  );
  expect(result).toEqual(['/a', ['mine', 'host'], false]);
});

test.each(['undici6', 'undici'])('%s is routed whether it loads before or after us', async (name) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const scenario = async ({ proxywide, fetch }, { name, url, first }) => {
    if (first) require(name);
    proxywide.bootstrap();
    await (await require(name).request(url)).body.dump();
    await fetch(url);
  };
  for (const first of [true, false]) {
    await inChild(scenario, {
      preload: false,
      env: { HTTPS_PROXY: proxy.url },
      input: { name, url: origin.https, first },
    });
  }
  expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
});
