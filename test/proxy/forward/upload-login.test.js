'use strict';
const { once } = require('node:events');
const http = require('node:http');
const { createAgent } = require('../../..');
const { inChild } = require('../../support/child');
const { burst, loginClient } = require('../../support/login-client');
const { startLoginProxy } = require('../../support/login-proxy');
const { basic } = require('../../support/proxy');
const { listen, onClose, temporaryDirectory } = require('../../support/resources');

const LOGIN = 'CORP\\ada:secret';
const SIZE = 300_000;
const uploadsAt = (proxy) => proxy.served.filter(({ method }) => method !== 'GET');
const arrived = (count, size = SIZE) => Array(count).fill({ method: 'POST', size });

async function start(place, offers, options) {
  const proxy = await startLoginProxy(offers, options);
  const settings =
    place === 'url' ? { proxy: `http://${LOGIN}@${proxy.address}` } : { proxy: proxy.address, auth: LOGIN };
  return [proxy, loginClient(settings)];
}

describe.each(['url', 'auth'])('with a login in %s, a large upload arrives once', (place) => {
  test.each(['Basic', 'Digest', 'NTLM', 'Negotiate'])(
    'by %s, after an open site and after a barred one',
    async (scheme) => {
      const [proxy, client] = await start(place, [scheme]);
      expect(await client.forward('open.test')).toBe('ok');
      expect(await burst(() => client.post('a.test', SIZE, { 'content-length': SIZE }), 3)).toBe('ok');
      expect(await client.forward('barred.test')).toBe('ERR_PROXY_AUTH');
      expect([await client.post('b.test', SIZE), await client.post('open.test', SIZE)]).toEqual(['ok', 'ok']);
      expect([uploadsAt(proxy), proxy.bad]).toEqual([arrived(5), 0]);
    },
  );

  test('where the site has been open to other requests', async () => {
    const [proxy, client] = await start(place, ['NTLM']);
    expect([await client.forward('a.test/open'), await client.post('a.test', SIZE)]).toEqual(['ok', 'ok']);
    expect(uploadsAt(proxy)).toEqual(arrived(1));
  });
});

test.each([
  ['Basic', 100_000, { 'content-length': 100_000 }],
  ['Basic', 8_000_000, { 'content-length': 8_000_000 }],
  ['Basic', 8_000_000, {}],
  ['NTLM', 2_000_000, { 'content-length': 2_000_000 }],
])('an upload by %s of %d bytes with %j outlives a rotation of the login', async (scheme, size, headers) => {
  const proxy = await startLoginProxy([scheme]);
  let cached = LOGIN;
  const auth = ({ rejected }) => (cached = rejected ? 'CORP\\ada:renewed' : cached);
  const client = loginClient({ proxy: proxy.address, auth });
  await client.forward('a.test');
  proxy.password = 'renewed';
  expect([await client.post('a.test', size, headers), uploadsAt(proxy)]).toEqual(['ok', arrived(1, size)]);
});

describe('at a proxy that closes at once on an upload that it refuses', () => {
  const BODY = Buffer.alloc(8 * 1024 * 1024);

  /** Resolves to the client's outcome, and the methods that the proxy got. */
  async function upload(refusesLogin) {
    const methods = [];
    const server = http.createServer(async (request, response) => {
      methods.push(request.method);
      const isIn = request.headers['proxy-authorization'] === basic('ada:new');
      if (request.method === 'HEAD')
        return response.writeHead(refusesLogin ? 407 : 504, { 'proxy-authenticate': 'Basic' }).end();
      if (!isIn) return request.socket.resetAndDestroy();
      return response.end(String(Buffer.concat(await request.toArray()).length));
    });
    const { address } = await listen(server);
    const agent = createAgent({ proxy: `http://ada:old@${address}`, auth: 'ada:new' });
    onClose(() => agent.destroy());
    const outcome = await once(
      http.request('http://a.test', { method: 'POST', agent }).end(BODY),
      'response',
    ).then(
      async ([response]) => String(await response.toArray()),
      ({ code }) => code,
    );
    return [outcome, methods];
  }

  test('it is sent again if the login was the cause', async () => {
    expect(await upload(true)).toEqual([String(BODY.length), ['POST', 'HEAD', 'POST']]);
  });

  test('it fails otherwise', async () => {
    expect(await upload(false)).toEqual([expect.stringMatching(/ECONNRESET|EPIPE/), ['POST', 'HEAD']]);
  });
});

test('a first upload that fits what is kept goes out with no probe', async () => {
  const [proxy, client] = await start('auth', ['Basic']);
  expect(await client.post('open.test', SIZE, { 'content-length': SIZE })).toBe('ok');
  expect(proxy.seen.map(({ method }) => method)).toEqual(['POST']);
});

test('a large upload with a wrong password says so, and reaches no origin', async () => {
  const [proxy, client] = await start('auth', ['NTLM'], { password: 'other' });
  expect(await burst(() => client.post('a.test', SIZE), 5)).toBe('ERR_PROXY_AUTH');
  for (const { message } of client.errors) expect(message).toContain('rejected the login');
  expect([proxy.served, proxy.bad]).toEqual([[], 1]);
});

test('a large upload logs in with a Negotiate of any number of legs', async () => {
  // Each token is the number of its leg.
  const kerberos = `exports.initializeClient = async () => ({ step: async (token) => btoa(Number(atob(token)) + 1) });`;
  const proxies = [];
  for (const legs of [1, 2, 3]) {
    const judge = (value) => (atob(value.split(' ')[1]) === `${legs}` ? 'right' : [value]);
    proxies.push(await startLoginProxy(['Negotiate'], { judge }));
  }
  await inChild(
    async ({ http, proxywide }, { addresses, size }) => {
      for (const proxy of addresses) {
        proxywide.bootstrap({ proxy });
        for (const url of ['http://a.test', 'http://b.test'])
          await http(url, { method: 'POST', body: Buffer.alloc(size) });
      }
    },
    {
      env: { NODE_PATH: temporaryDirectory({ 'kerberos/index.js': kerberos }) },
      input: { addresses: proxies.map(({ address }) => address), size: SIZE },
    },
  );
  expect(proxies.map(uploadsAt)).toEqual(Array(3).fill(arrived(2)));
});
