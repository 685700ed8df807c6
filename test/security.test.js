'use strict';
// One quick test for each check that keeps a stranger out or a secret in.
const { once } = require('node:events');
const { createAgent, createDispatcher, createRelay } = require('..');
const { cli, inChild } = require('./support/child');
const { loginClient } = require('./support/login-client');
const { startLoginProxy } = require('./support/login-proxy');
const { startOrigin } = require('./support/origin');
const { basic, startProxy } = require('./support/proxy');
const { residentChild } = require('./support/resident');
const { certificate, certificatePath, identity, onClose } = require('./support/resources');
const { dial } = require('./support/wire');

const inResidentChild = residentChild();
const NO_PROXY = '<-loopback>';

/** The status with which a relay answers a CONNECT, and whether it lets the same login in by SOCKS5. */
async function tryRelay(port, login) {
  const head = `CONNECT origin.test:1 HTTP/1.1\r\nProxy-Authorization: ${basic(login)}\r\n\r\n`;
  const status = (await dial(port).send(head).until(/\r\n/)).slice(9, 12);
  const counted = login.split(':').map((part) => String.fromCharCode(part.length) + part);
  return [
    status,
    (
      await dial(port)
        .send(`\x05\x01\x02\x01${counted.join('')}`)
        .until(4)
    )[3] === '\0',
  ];
}

describe('the relay', () => {
  test('of `run` takes its own password alone, and the command gets no other', async () => {
    const proxy = await startProxy({ check: () => ({ status: 403 }) });
    let [child, output] = [];
    const ended = cli(['run', '--', 'sh', '-c', 'env; echo ready; exec sleep 20'], {
      env: {
        HTTPS_PROXY: `http://ada:hunter2@${proxy.address}`,
        PROXYWIDE_AUTH: 'ada:hunter2',
        PROXYWIDE_HEADERS: 'X-Key: hunter2',
      },
      onSpawn: (...given) => ([child, output] = given),
    });
    while (!output.stdout.includes('ready')) await once(child.stdout, 'data');
    const { port, username, password } = new URL(/^https_proxy=(.*)/m.exec(output.stdout)[1]);
    const logins = [
      `${username}:${password}`,
      `${username}:${password.slice(1)}0`,
      `${username}:`,
      `root:${password}`,
    ];
    const outcomes = await Promise.all(logins.map((login) => tryRelay(port, login)));
    child.kill();
    await ended;
    expect(outcomes).toEqual([['403', true], ...Array(3).fill(['407', false])]);
    expect(output.stdout).not.toContain('hunter2');
  });

  test.each(['yes', 1, {}, Promise.resolve('true')])(
    'admits no client, and no request, for which a callback returns %p',
    async (value) => {
      const proxy = await startProxy();
      const [guarded, filtered] = [{ authenticate: () => value }, { filter: () => value }].map((callback) =>
        createRelay({ proxy: proxy.url, ...callback }),
      );
      onClose(() => Promise.all([guarded.close(), filtered.close()]));
      expect(await tryRelay((await guarded.listen()).port, 'a:b')).toEqual(['407', false]);
      expect((await tryRelay((await filtered.listen()).port, 'a:b'))[0]).toBe('403');
      expect(proxy.connections).toBe(0);
    },
  );

  test('hands `authenticate` a password that logging its argument does not show', async () => {
    const given = [];
    const relay = createRelay({ proxy: 'deny', authenticate: (login) => void given.push(login) });
    onClose(() => relay.close());
    await tryRelay((await relay.listen()).port, 'ada:hunter2');
    expect(given.map(({ password }) => password)).toEqual(['hunter2', 'hunter2']);
    expect(require('node:util').inspect(given) + JSON.stringify(given)).not.toContain('hunter2');
  });
});

test('the port on loopback serves its own client, and not a stranger who connects first', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const texts = await inChild(
    async ({ converse }, to) => {
      const net = require('node:net');
      const { listen } = net.Server.prototype;
      let stranger;
      net.Server.prototype.listen = function (options, onListening) {
        this.once('connection', onListening);
        return listen.call(this, options, () => {
          stranger = net
            .connect(this.address().port, '127.0.0.1')
            .toArray()
            .catch(() => []);
        });
      };
      const client = net.connect(to).setTimeout(5000, () => client.destroy());
      return [await converse(client, 'mine').catch(String), String(await stranger)];
    },
    {
      flags: ['-r', require.resolve('./support/untested-node')],
      env: { ALL_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' },
      input: origin.tcp,
    },
  );
  expect(texts).toEqual(['hello\nmine', '']);
});

test.each([
  ['origin', 200],
  ['named', 'ERR_TLS_CERT_ALTNAME_INVALID'],
])(
  "createAgent() and createDispatcher() hold an address against the certificate '%s'",
  async (cert, expected) => {
    const [origin, proxy] = [await startOrigin({ name: '127.0.0.1', cert }), await startProxy()];
    const options = { proxy: proxy.url, noProxy: NO_PROXY, ca: certificatePath('ca') };
    const [agent, dispatcher] = [createAgent(options), createDispatcher(options)];
    onClose(() => (agent.destroy(), dispatcher.destroy()));
    const requests = [
      once(require('node:https').get(origin.https, { agent }), 'response').then(([response]) =>
        response.resume(),
      ),
      dispatcher.request({ origin: origin.https, path: '/', method: 'HEAD' }),
    ];
    const outcomes = await Promise.all(
      requests.map((request) =>
        request.then(
          ({ statusCode }) => statusCode,
          ({ code }) => code,
        ),
      ),
    );
    expect([outcomes, proxy.seen.length]).toEqual([[expected, expected], 2]);
  },
);

/** Asks the proxy at `url` for a tunnel and for a page, as a client that has read the variables does. */
function aimAt({ moduleFor }, { url, target, options }) {
  const ask = (method, path) =>
    new Promise((resolve) => {
      const request = moduleFor(url).request(url, { method, path, agent: false, ...options });
      request.on('connect', ({ statusCode }, socket) => resolve(socket.destroy() && statusCode));
      request.on('response', (response) => resolve(response.resume().statusCode));
      request.on('error', ({ code }) => resolve(code)).end();
    });
  return Promise.all([ask('CONNECT', new URL(target).host), ask('GET', target)]);
}

describe('an https:// proxy with an unknown issuer', () => {
  const UNKNOWN = 'UNABLE_TO_VERIFY_LEAF_SIGNATURE';

  test('gets nothing from a client that aims at it, unless that client trusts it', async () => {
    const [origin, proxy] = [
      await startOrigin(),
      await startProxy({ tls: { ...identity('private'), requestCert: true, rejectUnauthorized: false } }),
    ];
    const ask = (options) =>
      inResidentChild(aimAt, {
        env: { ALL_PROXY: proxy.url },
        input: { url: proxy.url, target: origin.http, options },
      });
    expect([await ask({}), await ask({ ca: certificate('ca') }), proxy.seen]).toEqual([
      [UNKNOWN, UNKNOWN],
      [UNKNOWN, UNKNOWN],
      [],
    ]);
    expect(await ask({ ca: certificate('private-ca'), ...identity('client') })).toEqual([200, 200]);
    // The client's certificate may be meant for the target.
    expect(proxy.seen.map(({ clientName }) => clientName)).toEqual([undefined, undefined]);
  });

  test('ends a list', async () => {
    const [origin, proxy, spare] = [
      await startOrigin({ name: 'localhost' }),
      await startProxy({ tls: identity('private') }),
      await startProxy(),
    ];
    const codes = await inResidentChild(
      async ({ http, failure }, urls) =>
        (await Promise.all(urls.map((url) => failure(http(url))))).map(({ code }) => code),
      {
        env: { PROXYWIDE_PROXY: `${proxy.url}, ${spare.url}, direct`, NO_PROXY },
        input: [origin.http, origin.https],
      },
    );
    expect([codes, spare.connections, origin.seen]).toEqual([[UNKNOWN, UNKNOWN], 0, []]);
  });
});

test("PROXYWIDE_CA does not widen the client certificates that the program's TLS server accepts", async () => {
  const isAuthorized = await inResidentChild(
    async (_, { server: identity, clients }) => {
      const [tls, { once }] = [require('node:tls'), require('node:events')];
      const server = tls.createServer({ ...identity, requestCert: true, rejectUnauthorized: false });
      await once(server.listen(0, '127.0.0.1'), 'listening');
      const results = [];
      for (const client of clients) {
        const socket = tls
          .connect({ host: '127.0.0.1', port: server.address().port, ...client })
          .on('error', () => {});
        const [peer] = await once(server, 'secureConnection');
        results.push(peer.authorized);
        for (const end of [peer, socket]) end.destroy();
      }
      server.close();
      return results;
    },
    {
      env: { PROXYWIDE_CA: certificatePath('private-ca') },
      input: { server: identity('origin'), clients: ['client', 'private'].map(identity) },
    },
  );
  expect(isAuthorized).toEqual([true, false]);
});

test("a URL's login is not sent unasked, as Basic, to a proxy that has taken a stronger scheme from this process", async () => {
  const proxy = await startLoginProxy(['NTLM']);
  const client = loginClient({ proxy: proxy.address, auth: 'CORP\\ada:secret' });
  expect(await client.forward('a.test')).toBe('ok');
  const other = client.withOptions({ proxy: `http://CORP\\ada:secret@${proxy.address}` });
  expect([await other.tunnel('a.test'), await other.forward('a.test')]).toEqual(['ok', 'ok']);
  expect(proxy.schemes()).not.toContain('Basic');
});

describe("a client's headers for its proxy", () => {
  const options = { headers: { 'x-tenant': 'blue', 'proxy-authorization': 'Bearer blue' } };
  const sawThem = ({ seen }) =>
    seen.map(({ method, headers }) => [method, JSON.stringify(headers).includes('blue')]).sort();

  test('go to no other proxy', async () => {
    const [origin, aimed, other] = [await startOrigin(), await startProxy(), await startProxy()];
    await inResidentChild(aimAt, {
      env: { HTTPS_PROXY: aimed.url, PROXYWIDE_PROXY: other.url },
      input: { url: aimed.url, target: origin.http, options },
    });
    expect(other.seen.map(({ headers }) => headers['proxy-authorization'])).toEqual([undefined, undefined]);
    expect([sawThem(other)[0], aimed.seen]).toEqual([['CONNECT', false], []]);
  });

  test('go to that proxy alone in a chain', async () => {
    const [origin, first, aimed] = [await startOrigin(), await startProxy(), await startProxy()];
    await inResidentChild(aimAt, {
      env: { HTTPS_PROXY: aimed.url, PROXYWIDE_PROXY: `${first.url} > ${aimed.url}` },
      input: { url: aimed.url, target: origin.http, options },
    });
    expect([sawThem(first), sawThem(aimed)]).toEqual([
      Array(2).fill(['CONNECT', false]),
      [
        ['CONNECT', true],
        ['GET', true],
      ],
    ]);
  });
});

test("a client's blockList refuses a routed address, and lets another through", async () => {
  const [origin, proxy] = [await startOrigin({ name: '127.0.0.1' }), await startProxy()];
  const outcomes = await inResidentChild(
    async ({ http, failure }, url) => {
      const get = async (blocked) => {
        const blockList = new (require('node:net').BlockList)();
        blockList.addAddress(blocked);
        // Node 20 has no such option, so the socket is given the field that later releases keep it in.
        const createConnection = (options) =>
          Object.assign(new (require('node:net').Socket)(), { blockList }).connect(
            options.port,
            options.host,
          );
        const outcome = await failure(http(url, { createConnection }));
        return outcome.code ?? outcome.unexpected.status;
      };
      return [await get('127.0.0.1'), await get('127.0.0.2')];
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY }, input: origin.http },
  );
  expect([outcomes, origin.seen.map(proxy.carried)]).toEqual([['ERR_IP_BLOCKED', 200], [true]]);
});

test('an https URL that a client sends its proxy in the clear is still verified', async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy()];
  const [, page] = await inResidentChild(aimAt, {
    env: { ALL_PROXY: proxy.url },
    input: { url: proxy.url, target: origin.https },
  });
  expect([page, origin.seen]).toEqual(['UNABLE_TO_VERIFY_LEAF_SIGNATURE', []]);
});

test('a relay without a login does not bind a name under localhost that resolves to all addresses', async () => {
  const error = await inChild(
    async ({ proxywide, failure }) => {
      require('node:dns/promises').lookup = async () => ({ address: '0.0.0.0', family: 4 });
      require('node:net').Server.prototype.listen = () => {
        throw new Error('it went on to listen');
      };
      return failure(proxywide.createRelay({ proxy: 'direct' }).listen(0, 'relay.localhost'));
    },
    { preload: false },
  );
  expect(error).toMatchObject({ code: 'ERR_PROXY_CONFIG', message: expect.stringContaining('open to all') });
});

test.each([
  'addContext',
  'addContext of a context',
  'addContext of no options',
  'SNICallback',
  'SNICallback of an empty context',
  'setSecureContext',
  'TLSSocket',
  'shared with a client',
])('PROXYWIDE_CA lets no stranger into a server that gets its context by %s', async (way) => {
  const origin = await startOrigin({ name: 'localhost', cert: 'private' });
  const [isAuthorized, reachesPrivate] = await inResidentChild(
    async (_, { way, own, visitor, port }) => {
      const [net, tls, { once }] = [require('node:net'), require('node:tls'), require('node:events')];
      const asks = { requestCert: true, rejectUnauthorized: false };
      const context = tls.createSecureContext(way.includes('empty') ? undefined : own);
      const reach = async () => {
        const socket = tls.connect({ host: 'localhost', port, secureContext: context });
        await once(socket, 'secureConnect');
        return socket.destroy().authorized;
      };
      if (way === 'shared with a client') await reach();
      const SNICallback = /SNI|shared/.test(way) ? (_name, done) => done(null, context) : undefined;
      let server = tls.createServer({ ...own, ...asks, SNICallback });
      const added = { addContext: own, 'addContext of a context': context, 'addContext of no options': {} };
      if (added[way]) server.addContext('localhost', added[way]);
      if (way === 'setSecureContext') server.setSecureContext(own);
      if (way === 'TLSSocket') {
        server = net.createServer((raw) => {
          const peer = new tls.TLSSocket(raw, { ...own, ...asks, isServer: true });
          peer.on('secure', () => server.emit('secureConnection', peer));
        });
      }
      await once(server.listen(0, '127.0.0.1'), 'listening');
      const to = { host: '127.0.0.1', port: server.address().port, servername: 'localhost' };
      const socket = tls.connect({ ...to, ...visitor, rejectUnauthorized: false }).on('error', () => {});
      const [peer] = await once(server, 'secureConnection');
      const result = !peer.ssl.verifyError();
      for (const end of [peer, socket]) end.destroy();
      server.close();
      return [result, await reach()];
    },
    {
      env: { PROXYWIDE_CA: certificatePath('private-ca') },
      input: { way, own: identity('origin'), visitor: identity('private'), port: origin.ports.https },
    },
  );
  // As a client's, the same context does trust it.
  expect([isAuthorized, reachesPrivate]).toEqual([false, true]);
});

test.each([
  ['another proxy', 'company', false],
  ['the same proxy', 'tenant', true],
  ['no proxy', undefined, true],
])(
  "where the environment names %s, a client's own proxy gets its secrets or not",
  async (_, named, getsThem) => {
    const origin = await startOrigin();
    const proxies = { company: await startProxy(), tenant: await startProxy({ login: 'ada:secret' }) };
    const codes = await inResidentChild(
      async ({ http, failure, proxywide }, { urls, proxy }) => {
        const [agent, dispatcher] = [
          proxywide.createAgent({ proxy }),
          proxywide.createDispatcher({ proxy: () => proxy }),
        ];
        const outcomes = [
          await failure(http(urls.http, { agent })),
          await failure(http(urls.https, { agent })),
          await failure(dispatcher.request({ origin: urls.https, path: '/', method: 'HEAD' }).then(() => {})),
          await failure(proxywide.connect({ ...urls.tcp, proxy }).then((socket) => void socket.destroy())),
        ];
        const relay = proxywide.createRelay({ proxy }).on('error', (error) => outcomes.push(error));
        const { status } = await http((await relay.listen(0)).url, { path: urls.http, agent: false });
        if (status === 200) outcomes.push({});
        await Promise.all([agent.destroy(), dispatcher.destroy(), relay.close()]);
        return outcomes.map(({ code }) => code ?? 'served');
      },
      {
        env: {
          ALL_PROXY: proxies[named]?.bare ?? '',
          PROXYWIDE_AUTH: 'ada:secret',
          PROXYWIDE_HEADERS: 'X-Key: k',
        },
        input: { urls: origin.urls, proxy: proxies.tenant.bare },
      },
    );
    expect(codes).toEqual(Array(5).fill(getsThem ? 'served' : 'ERR_PROXY_AUTH'));
    const sent = (name) => proxies.tenant.seen.some(({ headers }) => name in headers);
    expect([sent('proxy-authorization'), sent('x-key')]).toEqual([getsThem, getsThem]);
  },
);

test.each([
  ['localhost', 'ENOTFOUND', 0],
  ['origin.test', 200, 1],
])('a lookup that calls %s unknown ends with %s', async (name, expected, proxied) => {
  const [origin, proxy] = [await startOrigin({ name }), await startProxy()];
  const outcome = await inResidentChild(
    async ({ http, failure }, url) => {
      const lookup = (_, __, done) =>
        done(Object.assign(new Error('no public address'), { code: 'ENOTFOUND' }));
      const { code, unexpected } = await failure(http(url, { lookup, agent: false }));
      return code ?? unexpected.status;
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY }, input: origin.http },
  );
  expect([outcome, proxy.seen.length]).toEqual([expected, proxied]);
});

test('TLS on a routed socket verifies the name or address that was dialled', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const verified = await inResidentChild(
    async ({ proxywide }, port) => {
      const [net, tls, { once }] = [require('node:net'), require('node:tls'), require('node:events')];
      const names = [];
      const secure = async (socket) => {
        const secured = tls.connect({ socket, checkServerIdentity: (name) => void names.push(name) });
        await once(secured, 'secureConnect');
        secured.destroy();
      };
      for (const host of ['127.0.0.1', 'origin.test']) {
        const connected = net.connect(port, host);
        await once(connected, 'connect').then(() => secure(connected));
        await secure(net.connect(port, host));
        await secure(await proxywide.connect({ host, port }));
      }
      return names;
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY, PROXYWIDE_SOCKETS: 'route' }, input: origin.ports.https },
  );
  expect(verified).toEqual([...Array(3).fill('127.0.0.1'), ...Array(3).fill('origin.test')]);
});

test("an agent's own `ca` does not widen the trust of the rest of the process", async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy()];
  const outcomes = await inResidentChild(
    async ({ http, failure, proxywide }, { url, ca }) => {
      const own = await http(url, {
        agent: proxywide.createAgent({ ca, keepAlive: false, ciphers: require('node:tls').DEFAULT_CIPHERS }),
      });
      return [own.status, (await failure(http(url, { agent: false }))).code];
    },
    {
      env: { ALL_PROXY: proxy.url, PROXYWIDE_CA: certificatePath('ca') },
      input: { url: origin.https, ca: certificatePath('private-ca') },
    },
  );
  expect(outcomes).toEqual([200, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE']);
});
