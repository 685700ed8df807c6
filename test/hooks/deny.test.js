'use strict';
// `deny` goes by a request's target, whichever proxy its client would take.
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { residentChild } = require('../support/resident');

const inChild = residentChild();

/** Asks for the URL through a proxy that the client has been given by itself. Resolves to the error's code, or to `served`. */
async function viaOwnProxy({ http, failure }, { client, url, proxy }) {
  const { hostname: host, port } = new URL(proxy);
  const byUndici = async (options) => {
    const { ProxyAgent, request } = require('undici');
    const dispatcher = new ProxyAgent({ uri: proxy, ...options });
    await request(url, { dispatcher })
      .then(({ body }) => body.dump())
      .finally(() => dispatcher.destroy());
  };
  const rawTunnel = (_, done) => {
    const socket = require('node:net').connect(port, host);
    socket.write(`CONNECT ${new URL(url).host} HTTP/1.1\r\nHost: a\r\n\r\n`);
    socket.once('data', () => done(null, socket));
  };
  const clients = {
    'https-proxy-agent': async () =>
      http(url, { agent: new (await import('https-proxy-agent')).HttpsProxyAgent(proxy) }),
    'socks-proxy-agent': async () =>
      http(url, { agent: new (await import('socks-proxy-agent')).SocksProxyAgent(proxy) }),
    hpagent: () => http(url, { agent: new (require('hpagent').HttpProxyAgent)({ proxy }) }),
    axios: () => require('axios').get(url, { proxy: { protocol: 'http', host, port } }),
    request: () => require('node:util').promisify(require('request'))({ url, proxy }),
    ProxyAgent: () => byUndici(),
    'a ProxyAgent that forwards': () => byUndici({ proxyTunnel: false }),
    'a tunnel of its own making': () => http(url, { createConnection: rawTunnel }),
  };
  const { code, message } = await failure(clients[client]());
  return /says deny/.test(message) ? 'denied' : (code ?? 'served');
}

test.each([
  ['https-proxy-agent', 0],
  ['socks-proxy-agent', 0],
  ['hpagent', 0],
  ['axios', 0],
  ['request', 0],
  ['ProxyAgent', 0],
  ['a ProxyAgent that forwards', 0],
  ['a tunnel of its own making', 1],
])('%s reaches an allowed host through its proxy, and no other', async (client, tunnels) => {
  const [origin, theirs] = [await startOrigin(), await (/socks/.test(client) ? startSocks() : startProxy())];
  const input = { client, url: origin.http, proxy: theirs.url };
  expect(await inChild(viaOwnProxy, { env: { PROXYWIDE_PROXY: 'deny' }, input })).toBe('denied');
  expect([origin.seen, theirs.seen.length]).toEqual([[], tunnels]);
  const env = { PROXYWIDE_PROXY: 'deny', NO_PROXY: 'origin.test' };
  expect(await inChild(viaOwnProxy, { env, input })).toBe('served');
  expect(origin.seen.map(theirs.carried)).toEqual([true]);
});

test("it also stops a private dispatcher's open connection", async () => {
  const origin = await startOrigin({ name: 'localhost' });
  const code = await inChild(
    async ({ failure, sleep }, url) => {
      const client = new (require('undici').Client)(url);
      const get = () => client.request({ path: '/', method: 'GET' }).then(({ body }) => body.dump());
      await get().then(() => sleep(10));
      process.env.PROXYWIDE_PROXY = 'deny';
      return (await failure(get()).finally(() => client.destroy())).code;
    },
    { env: { NO_PROXY: '<-loopback>' }, input: origin.http },
  );
  expect([code, origin.seen.length]).toEqual(['ERR_PROXY_DENIED', 1]);
});
