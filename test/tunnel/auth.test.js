'use strict';
const { createHash } = require('node:crypto');
const net = require('node:net');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { basic, startProxy } = require('../support/proxy');
const { rawServer } = require('../support/resources');

const challenge = (...values) => ({ status: 407, headers: { 'proxy-authenticate': values } });
const schemesSeen = (proxy) =>
  proxy.seen.map(({ headers }) => headers['proxy-authorization']?.split(' ')[0] ?? 'none');

/** Checks Digest as RFC 7616 says, for ada:hunter2. `state.nonce` can be changed to age it. */
function digest(algorithm, state = { nonce: 'one' }) {
  const hash = (...parts) => createHash(algorithm.replace('-', '')).update(parts.join(':')).digest('hex');
  return ({ method, url, headers }) => {
    const pairs = (headers['proxy-authorization'] ?? '').matchAll(/(\w+)="?([^",]*)/g);
    const { nonce, nc, cnonce, response } = Object.fromEntries([...pairs].map((match) => match.slice(1)));
    const isRight =
      response === hash(hash('ada', 'r', 'hunter2'), nonce, nc, cnonce, 'auth', hash(method, url));
    if (isRight && nonce === state.nonce) return undefined;
    return challenge(
      'Basic realm="r"',
      `Digest realm="r", qop="auth", nonce="${state.nonce}", algorithm=${algorithm}, stale=${isRight}`,
    );
  };
}

/** Follows the three steps of NTLM on one connection. The messages themselves are tested against MS-NLMP. */
function ntlm() {
  const steps = new Map();
  const message = Buffer.concat([Buffer.from('NTLMSSP\0\x02', 'latin1'), Buffer.alloc(39)]);
  return ({ connection, headers }) => {
    const type = Buffer.from(/^NTLM (.*)/.exec(headers['proxy-authorization'] ?? '')?.[1] ?? '', 'base64')[8];
    if (type === 1) return (steps.set(connection, 1), challenge(`NTLM ${message.toString('base64')}`));
    if (type === 3 && steps.get(connection) === 1) steps.set(connection, 3);
    return steps.get(connection) === 3 ? undefined : challenge('Basic realm="r"', 'Negotiate', 'NTLM');
  };
}

const CHECKS = {
  Basic:
    () =>
    ({ headers }) =>
      headers['proxy-authorization'] === basic('ada:hunter2') ? undefined : challenge('Basic realm="r"'),
  'Digest MD5': () => digest('MD5'),
  'Digest SHA-256': () => digest('SHA-256'),
  NTLM: ntlm,
};

/** Posts a stream of `size` bytes that can be read only once. */
async function postStream({ moduleFor, responseTo, fetch, failure }, { client, urls, size }) {
  const { Readable } = require('node:stream');
  const outcomes = [];
  for (const url of urls) {
    const body = Readable.from(Array.from({ length: size / 1000 }, (_, at) => Buffer.alloc(1000, at)));
    const sent =
      client === 'http'
        ? responseTo(body.pipe(moduleFor(url).request(url, { method: 'POST' })))
        : fetch(url, { method: 'POST', body, duplex: 'half' });
    outcomes.push(await failure(sent));
  }
  return outcomes.map((outcome) => outcome.unexpected?.status ?? outcome);
}

const hashOf = (size) =>
  createHash('sha256')
    .update(Buffer.concat(Array.from({ length: size / 1000 }, (_, at) => Buffer.alloc(1000, at))))
    .digest('hex');

describe.each([
  ['http', 'http'],
  ['http', 'https'],
  ['fetch', 'http'],
  ['fetch', 'https'],
])('with %s and an %s URL', (client, scheme) => {
  test.each(Object.keys(CHECKS))(
    '%s is answered and remembered, and a streamed body arrives once',
    async (name) => {
      const [first, second, proxy] = [
        await startOrigin(),
        await startOrigin(),
        await startProxy({ check: CHECKS[name]() }),
      ];
      const size = 500_000;
      const outcomes = await inChild(postStream, {
        env: { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:hunter2' },
        input: { client, urls: [first[scheme], second[scheme]], size },
      });
      expect(outcomes).toEqual([200, 200]);
      for (const { seen } of [first, second]) expect(seen).toMatchObject([{ size, sha256: hashOf(size) }]);
      expect(new Set(schemesSeen(proxy))).toEqual(new Set(['none', name.split(' ')[0]]));
      // Before a forwarded body that cannot be kept, Digest asks for a fresh nonce.
      const asksAnew = scheme === 'http' && name.startsWith('Digest');
      expect(schemesSeen(proxy).filter((sent) => sent === 'none')).toHaveLength(asksAnew ? 2 : 1);
    },
  );

  test.each([5000, 500_000])(
    'a login in the URL goes out as Basic, then by the scheme asked for (%d bytes)',
    async (size) => {
      const [origin, proxy] = [await startOrigin(), await startProxy({ check: ntlm() })];
      const env = { ALL_PROXY: `http://ada:hunter2@${proxy.address}` };
      expect(await inChild(postStream, { env, input: { client, urls: [origin[scheme]], size } })).toEqual([
        200,
      ]);
      expect(schemesSeen(proxy)).toEqual(['Basic', 'NTLM', 'NTLM']);
      expect(origin.seen).toMatchObject([{ size, sha256: hashOf(size) }]);
    },
  );

  test('a wrong password is tried once per scheme, however many requests there are', async () => {
    const proxy = await startProxy({ check: digest('MD5') });
    const errors = await inChild(
      async ({ clients, failure }, { client, url }) => {
        const burst = () => Promise.all(Array.from({ length: 5 }, () => failure(clients[client](url))));
        return [...(await burst()), ...(await burst())];
      },
      {
        env: { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:wr0ng' },
        input: { client, url: `${scheme}://origin.test` },
      },
    );
    for (const error of errors) {
      expect(error).toMatchObject({
        code: 'ERR_PROXY_AUTH',
        statusCode: 407,
        message: expect.stringMatching(/offers Basic, Digest/),
      });
      expect(error.inspected).not.toMatch(/wr0ng|YWRhOndyMG5n/);
    }
    expect(schemesSeen(proxy).filter((sent) => sent !== 'none')).toEqual(['Digest', 'Basic']);
  });

  test('a function gives rotating Bearer tokens', async () => {
    let valid = 1;
    const check = ({ headers }) =>
      headers['proxy-authorization'] === `Bearer t${valid}` ? void valid++ : challenge('Bearer');
    const [origins, proxy] = [[await startOrigin(), await startOrigin()], await startProxy({ check })];
    const asked = await inChild(
      async ({ clients, proxywide }, { client, urls }) => {
        const asked = [];
        proxywide.bootstrap({ auth: async (request) => `Bearer t${asked.push(request)}` });
        for (const url of urls) await clients[client](url);
        return asked;
      },
      { env: { ALL_PROXY: proxy.url }, input: { client, urls: origins.map((origin) => origin[scheme]) } },
    );
    expect(asked).toEqual(
      origins.map(({ ports }) => ({
        proxy: proxy.url,
        target: `origin.test:${ports[scheme]}`,
        schemes: ['Bearer'],
      })),
    );
    expect(schemesSeen(proxy)).toEqual(['none', 'Bearer', 'Bearer']);
  });
});

test('a Digest nonce that has aged is renewed', async () => {
  const state = { nonce: 'one' };
  const verify = digest('MD5', state);
  const check = (entry) => verify(entry) ?? void (state.nonce += '+');
  const [origin, proxy] = [await startOrigin(), await startProxy({ check })];
  await inChild(
    async ({ http }, urls) => {
      for (const url of [urls.https, urls.https, urls.http, urls.http]) await http(url, { agent: false });
    },
    { env: { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:hunter2' }, input: origin.urls },
  );
  expect(origin.seen).toHaveLength(4);
});

test('NTLM keeps its connection for a request that asks to close it', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ check: ntlm() })];
  const env = { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:hunter2' };
  await inChild(({ http }, url) => http(url, { agent: false }), { env, input: origin.http });
  expect(proxy.seen.map(({ headers }) => headers.connection)).toEqual(['close', 'keep-alive', 'close']);
});

test('PROXYWIDE_AUTH goes to no proxy that has not asked', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(({ http }, urls) => Promise.all([http(urls.http), http(urls.https)]), {
    env: { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:hunter2' },
    input: origin.urls,
  });
  expect(schemesSeen(proxy)).toEqual(['none', 'none']);
});

test('Negotiate without the kerberos package says what to install', async () => {
  const proxy = await startProxy({ check: () => challenge('Negotiate') });
  const error = await inChild(({ http, failure }) => failure(http('https://origin.test')), {
    env: { ALL_PROXY: proxy.url },
  });
  expect(error).toMatchObject({
    code: 'ERR_PROXY_AUTH',
    message: expect.stringContaining('npm install kerberos'),
  });
});

test('a SOCKS5 method of its own passes through', async () => {
  const origin = await startOrigin();
  const received = [];
  const replies = [Buffer.of(5, 0x80), Buffer.from('yes'), Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0)];
  const proxy = await rawServer((socket) =>
    socket.on('data', function step(bytes) {
      socket.write(replies[received.push(bytes) - 1]);
      if (received.length === 3)
        socket
          .off('data', step)
          .pipe(net.connect(origin.ports.https, '127.0.0.1').on('error', () => {}))
          .pipe(socket);
    }),
  );
  await inChild(
    ({ http, proxywide }, url) => {
      const auth = {
        custom_auth_method: 0x80,
        custom_auth_request_handler: async () => Buffer.from('knock'),
        custom_auth_response_size: 3,
        custom_auth_response_handler: async (reply) => String(reply) === 'yes',
      };
      proxywide.bootstrap({ auth });
      return http(url);
    },
    { env: { ALL_PROXY: `socks5h://${proxy.address}` }, input: origin.https },
  );
  expect([String(received[1]), origin.seen.length]).toEqual(['knock', 1]);
});
