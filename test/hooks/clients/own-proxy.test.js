'use strict';
const { inChild } = require('../../support/child');
const { residentChild } = require('../../support/resident');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { certificate, identity } = require('../../support/resources');

const inResidentChild = residentChild();

/** Makes one request through a proxy that the client has been given by itself. */
async function viaOwnProxy({ http }, { client, url, proxy, retries = 0 }) {
  const undici = async (name, options) => {
    const { ProxyAgent, request } = require(name);
    const dispatcher = new ProxyAgent({ uri: proxy, ...options });
    await (await request(url, { dispatcher })).body.json();
    await dispatcher.close();
  };
  const clients = {
    hpagent: () =>
      http(url, {
        agent: new (require('hpagent')[url.startsWith('https') ? 'HttpsProxyAgent' : 'HttpProxyAgent'])({
          proxy,
        }),
      }),
    'https-proxy-agent': async () =>
      http(url, { agent: new (await import('https-proxy-agent')).HttpsProxyAgent(proxy) }),
    'socks-proxy-agent': async () =>
      http(url, { agent: new (await import('socks-proxy-agent')).SocksProxyAgent(proxy) }),
    'ProxyAgent of undici 6': () => undici('undici6'),
    'ProxyAgent of undici 7': () => undici('undici'),
    'ProxyAgent that forwards': () => undici('undici', { proxyTunnel: false }),
    'axios with a proxy': async () => {
      const { hostname: host, port } = new URL(proxy);
      await require('axios').get(url, { proxy: { protocol: 'http', host, port } });
    },
  };
  const attempt = (left) =>
    clients[client]().catch((error) =>
      left > 0 && error.code === 'ECONNRESET' ? attempt(left - 1) : Promise.reject(error),
    );
  await attempt(retries);
}

const CLIENTS = [
  'hpagent',
  'https-proxy-agent',
  'socks-proxy-agent',
  'ProxyAgent of undici 6',
  'ProxyAgent of undici 7',
  'ProxyAgent that forwards',
  'axios with a proxy',
];

describe.each(['http', 'https'])('for an %s URL', (scheme) => {
  test.each(CLIENTS)('%s wins, and our proxy sees nothing', async (client) => {
    const theirs = await (client.startsWith('socks') ? startSocks() : startProxy());
    const [origin, ours] = [await startOrigin(), await startProxy()];
    await inResidentChild(viaOwnProxy, {
      env: { ALL_PROXY: ours.url, NO_PROXY: '<-loopback>' },
      // On newer Node these agents lose a tunnel now and then, with or without us.
      input: { client, url: origin[scheme], proxy: theirs.url, retries: 20 },
    });
    expect([origin.seen.map(theirs.carried), ours.connections]).toEqual([[true], 0]);
  });

  test.each(CLIENTS)('%s that aims at our proxy makes one hop', async (client) => {
    const [origin, proxy] = [
      await startOrigin(),
      await (client.startsWith('socks') ? startSocks() : startProxy()),
    ];
    await inResidentChild(viaOwnProxy, {
      env: { PROXYWIDE_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
      input: { client, url: origin[scheme], proxy: proxy.url },
    });
    expect([origin.seen.map(proxy.carried), proxy.seen.length]).toEqual([[true], 1]);
  });
});

test('our bypass rules apply to a client that reads the variables itself', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const variables = await inChild(
    async (_, urls) => {
      for (const url of [urls.http, urls.https]) await require('needle')('get', url);
      return Object.keys(process.env).filter((name) => /_proxy$/i.test(name));
    },
    {
      env: { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url, NO_PROXY: '<-loopback> <local>' },
      input: origin.urls,
    },
  );
  expect([origin.seen.length, proxy.connections]).toEqual([2, 0]);
  expect(variables.sort()).toEqual(['HTTPS_PROXY', 'HTTP_PROXY', 'NO_PROXY']);
});

test('grpc-js is proxied by upper-case HTTPS_PROXY alone', async () => {
  const { cellsFor } = require('./catalog');
  const { all, runMatrix } = require('./matrix');
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const cells = cellsFor(process.version).filter(({ client }) => client === 'grpc-js');
  expect(await runMatrix(cells, origin, proxy.carried, { env: { HTTPS_PROXY: proxy.url } })).toEqual(
    all(cells, 'proxied'),
  );
});

test('clients that dial for themselves keep their TLS options', async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy({ tls: true })];
  await inChild(
    async (_, { urls, tls }) => {
      const { once } = require('node:events');
      for (const { Agent, request } of [require('undici6'), require('undici')])
        await (await request(urls.https, { dispatcher: new Agent({ connect: tls }) })).body.json();
      const socket = new (require('ws'))(urls.wss, tls);
      await once(socket, 'open').then(() => socket.close());
      const session = require('node:http2').connect(urls.https, tls);
      await session
        .request()
        .end()
        .toArray()
        .then(() => session.close());
    },
    {
      env: { HTTPS_PROXY: proxy.url },
      input: { urls: origin.urls, tls: { ca: certificate('private-ca'), ...identity('client') } },
    },
  );
  expect(origin.seen.map((entry) => [proxy.carried(entry), entry.clientName])).toEqual(
    Array(4).fill([true, expect.any(String)]),
  );
});

test.each(['undici6', 'undici'])('a private Agent of %s keeps its timeouts', async (name) => {
  const { rawServer } = require('../../support/resources');
  const silent = await rawServer((socket) => socket.resume());
  const { code } = await inChild(
    ({ failure }, name) => {
      const { Agent, request } = require(name);
      return failure(request('https://origin.test', { dispatcher: new Agent({ connectTimeout: 200 }) }));
    },
    { env: { HTTPS_PROXY: silent.address }, input: name },
  );
  expect(code).toBe('UND_ERR_CONNECT_TIMEOUT');
});

test('axios and request leave SOCKS in the standard variables to us, however they are loaded', async () => {
  const [origin, proxy] = [await startOrigin(), await startSocks()];
  const both = (name, value) => ({ [name]: value, [name.toUpperCase()]: value });
  const env = { ...both('http_proxy', proxy.url), NO_PROXY: 'other.test' };
  const scenario = async ({ proxywide }, url) => {
    const request = require('node:util').promisify(require('request'));
    proxywide.bootstrap();
    await (await import('axios')).default.get(url);
    process.env.no_proxy = 'other.test';
    await require('axios').create().get(url);
    await request(url);
  };
  await inChild(scenario, { env, input: origin.http, preload: false });
  expect(origin.seen.map(proxy.carried)).toEqual([true, true, true]);
});

test("nodemailer, which looks names up itself, meets NO_PROXY and a script's rules by name", async () => {
  const { rawServer } = require('../../support/resources');
  const [proxy, ports] = [await startProxy(), []];
  const server = await rawServer((socket) => {
    ports.push(socket.remotePort);
    socket.on('data', (line) =>
      /^QUIT/.test(line) ? socket.end('221 bye\r\n') : socket.write('250 ok\r\n'),
    );
    socket.write('220 ready\r\n');
  });
  const script = `pac+data:,function FindProxyForURL(url, host) { return host == 'far.test' ? 'PROXY ${proxy.address}' : 'DIRECT' }`;
  await inChild(
    async (_, { port, steps }) => {
      const { prototype } = require('node:dns').Resolver;
      prototype.resolve4 = (name, done) => done(null, ['127.0.0.1']);
      prototype.resolve6 = (name, done) => done(null, []);
      for (const [setting, host] of steps) {
        process.env.PROXYWIDE_PROXY = setting;
        await require('nodemailer')
          .createTransport({ host, port, allowInternalNetworkInterfaces: true })
          .verify();
      }
    },
    {
      env: { PROXYWIDE_SOCKETS: 'route', NO_PROXY: '<-loopback>,listed.test' },
      input: {
        port: server.port,
        steps: [
          [proxy.url, 'listed.test'],
          [proxy.url, 'far.test'],
          [script, 'near.test'],
          [script, 'far.test'],
        ],
      },
    },
  );
  expect(ports.map((fromPort) => proxy.carried({ fromPort, toPort: server.port }))).toEqual([
    false,
    true,
    false,
    true,
  ]);
});
