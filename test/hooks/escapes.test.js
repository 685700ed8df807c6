'use strict';
// A request is proxied or fails however its agent dials, and the program's own choice of route wins.
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { residentChild } = require('../support/resident');

const inChild = residentChild();
const NO_PROXY = '<-loopback>';
const pac = (result) => `pac+data:,function FindProxyForURL() { return "${result}" }`;

/** Requests `url` by an agent that looks the name up, and dials the address later with options of its own. */
async function dialUnseen({ http, failure, moduleFor }, { url, way }) {
  const [net, tls] = [require('node:net'), require('node:tls')];
  const createConnection = ({ port }, done) => {
    setImmediate(() => {
      const to = { host: '127.0.0.1', port };
      if (url.startsWith('http:')) done(null, net.connect(to));
      else done(null, tls.connect(way === 'layered' ? { socket: net.connect(to), host: to.host } : to));
    });
  };
  const agent = Object.assign(new (moduleFor(url).Agent)(), { createConnection });
  const byUndici = async () => {
    const { Agent, request } = require('undici');
    const ready = url.startsWith('http:') ? 'connect' : 'secureConnect';
    const connect = (to, done) =>
      createConnection({ port: Number(to.port) }, (_, socket) =>
        socket.once(ready, () => done(null, socket)),
      );
    const { statusCode, body } = await request(url, { dispatcher: new Agent({ connect }), reset: true });
    await body.dump();
    return { status: statusCode };
  };
  const options = { 'no agent': { createConnection }, 'absolute path': { agent, path: url } }[way];
  const outcome = await failure(way === 'undici' ? byUndici() : http(url, options ?? { agent }));
  return outcome.unexpected?.status ?? [outcome.code, outcome.message];
}

describe('an agent that dials an address unseen', () => {
  test.each([
    ['http', 'agent'],
    ['http', 'no agent'],
    ['http', 'absolute path'],
    ['http', 'undici'],
    ['https', 'undici'],
    ['https', 'agent'],
    ['https', 'layered'],
  ])('fails its %s request (%s), with the remedies', async (scheme, way) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    for (const ALL_PROXY of [proxy.url, pac(`PROXY ${proxy.address}`)]) {
      const outcome = await inChild(dialUnseen, {
        env: { ALL_PROXY, NO_PROXY },
        input: { url: origin[scheme], way },
      });
      expect(outcome).toEqual([
        'ERR_PROXY_DENIED',
        expect.stringMatching(/by itself.*PROXYWIDE_SOCKETS=route/),
      ]);
    }
    expect(origin.seen).toEqual([]);
  });

  test.each([
    ['the name is in NO_PROXY', () => ({ NO_PROXY: `${NO_PROXY},origin.test` }), false],
    ['the address goes direct', () => ({ NO_PROXY: '' }), false],
    ['a script says direct', () => ({ PROXYWIDE_PROXY: pac('DIRECT') }), false],
    ['other TCP is routed', () => ({ PROXYWIDE_SOCKETS: 'route' }), true],
  ])('is served where %s', async (_, more, isCarried) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const env = { ALL_PROXY: proxy.url, NO_PROXY, ...more() };
    for (const way of ['agent', 'undici'])
      expect(await inChild(dialUnseen, { env, input: { url: origin.http, way } })).toBe(200);
    expect(origin.seen.map(proxy.carried)).toEqual([isCarried, isCarried]);
  });
});

test("a proxy of the program's own on the target's port is no escape, nor is a stream", async () => {
  const [ours, theirs] = [await startProxy(), await startProxy({ host: '127.0.0.2' })];
  const origin = await startOrigin();
  const statuses = await inChild(
    async ({ http }, { proxyPort, originPort }) => {
      const [net, { once }, { Duplex }] = ['net', 'events', 'stream'].map((name) => require(`node:${name}`));
      const url = `http://origin.test:${proxyPort}`;
      const tunnel = async () => {
        const socket = net.connect(proxyPort, '127.0.0.2');
        socket.write(`CONNECT origin.test:${originPort} HTTP/1.1\r\nHost: a\r\n\r\n`);
        await once(socket, 'data');
        return socket;
      };
      const by = (open) => ({
        createConnection: (_, done) => void open().then((socket) => done(null, socket)),
      });
      const stream = async () =>
        ((socket) => Duplex.from({ readable: socket, writable: socket }))(await tunnel());
      const forwarded = {
        ...by(async () => net.connect(proxyPort, '127.0.0.2')),
        path: `http://origin.test:${originPort}/`,
      };
      // It writes the absolute URL itself, as http-proxy-agent does.
      class Rewriting extends require('node:http').Agent {
        addRequest(request, options) {
          request.path = forwarded.path;
          super.addRequest(request, options);
        }
      }
      const agent = Object.assign(new Rewriting(), { createConnection: forwarded.createConnection });
      const statuses = [];
      for (const options of [by(tunnel), by(stream), forwarded, { agent }])
        statuses.push((await http(url, options)).status);
      const { Agent, request } = require('undici');
      const dispatcher = new Agent({ connect: by(tunnel).createConnection });
      const { statusCode, body } = await request(url, { dispatcher, reset: true });
      await body.dump();
      return [...statuses, statusCode];
    },
    {
      env: { ALL_PROXY: ours.url, NO_PROXY },
      input: { proxyPort: theirs.port, originPort: origin.ports.http },
    },
  );
  expect([statuses, origin.seen.map(theirs.carried), ours.seen]).toEqual([
    Array(5).fill(200),
    Array(5).fill(true),
    [],
  ]);
});

test("the route is that of the host that Node really dials: an agent's option, or its own choice", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    async ({ responseTo, proxywide }, port) => {
      const [http, net] = [require('node:http'), require('node:net')];
      const dialling = (host) =>
        Object.assign(new http.Agent(), { createConnection: (options) => net.connect({ ...options, host }) });
      const get = (options) => responseTo(http.get({ port, ...options }));
      await get({ port: 1, agent: new http.Agent({ host: 'origin.test', port }) });
      await get({ agent: proxywide.createAgent({ host: 'origin.test', keepAlive: false }) });
      await get({ agent: dialling('origin.test') });
      await get({ host: 'origin.test', agent: new http.Agent({ host: 'localhost' }) });
      await get({ host: 'origin.test', agent: dialling('localhost') });
    },
    { env: { ALL_PROXY: proxy.url }, input: origin.ports.http },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true, true, false, false]);
});

test.each(['direct', 'route', 'deny'])(
  "undici's ProxyAgent for a SOCKS proxy wins, with other TCP set to %s",
  async (policy) => {
    const [origin, ours, theirs] = [await startOrigin(), await startProxy(), await startSocks()];
    await inChild(
      async (_, { urls, proxy }) => {
        const { ProxyAgent, request } = require('undici');
        const dispatcher = new ProxyAgent(proxy);
        for (const url of urls) await (await request(url, { dispatcher })).body.dump();
        await dispatcher.close();
      },
      {
        env: { ALL_PROXY: ours.url, NO_PROXY, PROXYWIDE_SOCKETS: policy },
        input: { urls: [origin.http, origin.https], proxy: theirs.url.replace('5h', '5') },
      },
    );
    expect([origin.seen.map(theirs.carried), ours.connections]).toEqual([[true, true], 0]);
  },
);

test.each([
  ['origin.test', false],
  ['other.test', true],
])("beside undici's dns interceptor, NO_PROXY=%s has origin.test proxied: %s", async (name, isCarried) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    async ({ proxywide }, urls) => {
      const { Agent, interceptors, request } = require('undici');
      const lookup = (_origin, _options, done) =>
        done(null, [{ address: '127.0.0.1', family: 4, ttl: 1000 }]);
      for (const base of [new Agent(), proxywide.createDispatcher()]) {
        const dispatcher = base.compose(interceptors.dns({ lookup }));
        for (const url of urls) await (await request(url, { dispatcher })).body.dump();
        await base.close();
      }
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY: `${NO_PROXY},${name}` }, input: [origin.http, origin.https] },
  );
  expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(isCarried));
});

test('twenty requests of a proxy agent that we take over gain no warning of a listener leak', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const warnings = await inChild(
    async ({ http }, { url, proxy }) => {
      const { HttpsProxyAgent } = await import('https-proxy-agent');
      const [agent, heard] = [new HttpsProxyAgent(proxy), []];
      const hear = ({ name }) => heard.push(name);
      process.on('warning', hear);
      await Promise.all(Array.from({ length: 20 }, () => http(url, { agent })));
      process.off('warning', hear);
      return heard;
    },
    { env: { ALL_PROXY: proxy.url }, input: { url: origin.https, proxy: proxy.url } },
  );
  expect([warnings, origin.seen.length]).toEqual([[], 20]);
});

describe('a socket that its agent hands over first, and dials later,', () => {
  async function dialLate({ http }, { url, host, ownProxy, stops }) {
    const agent = new (require(`node:${url.split(':')[0]}`).Agent)();
    agent.createConnection = (options) => {
      const socket = new (require('node:net').Socket)();
      const connect = () => socket.connect(options.port, host ?? options.host, () => socket.uncork());
      setTimeout(connect, 120);
      if (url.startsWith('https:')) return require('node:tls').connect({ socket, host: options.host });
      return (socket.cork(), socket);
    };
    if (ownProxy) {
      const { addRequest } = agent;
      agent.addRequest = (request, options) => (
        addRequest.call(agent, request, options),
        (request.path = ownProxy)
      );
    }
    const response = http(url, { agent });
    if (stops) globalThis[Symbol.for('proxywide.running')].stopQuietly();
    return (await response).status;
  }

  test.each([
    ['http', 'by name', {}],
    ['https', 'by name', {}],
    ['http', 'by address', { host: '127.0.0.1' }],
    ['https', 'by address', { host: '127.0.0.1' }],
    ['http', 'by another name', { host: 'alias.test' }],
    ['http', 'after stop()', { stops: true }],
  ])('is routed for %s, %s', async (scheme, _, way) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await inChild(dialLate, {
      env: { ALL_PROXY: proxy.url, NO_PROXY },
      input: { url: origin[scheme], ...way },
    });
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });

  test('leaves other TCP to the same host and port alone meanwhile', async () => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    await inChild(
      async ({ http, sleep, converse }, { url, port }) => {
        const socket = new (require('node:net').Socket)();
        const response = http(url, { createConnection: () => (socket.cork(), socket) });
        await sleep(20);
        await converse(require('node:net').connect(port, 'localhost'), 'GET /raw HTTP/1.0\r\n\r\n');
        socket.connect(port, 'localhost', () => socket.uncork());
        await response;
      },
      { env: { ALL_PROXY: proxy.url, NO_PROXY }, input: { url: origin.http, port: origin.ports.http } },
    );
    expect(origin.seen.map(proxy.carried)).toEqual([false, true]);
  });

  test("goes its own way to an address that is bypassed, or to the program's own proxy", async () => {
    const [origin, ours, theirs] = [
      await startOrigin(),
      await startProxy(),
      await startProxy({ host: '127.0.0.2' }),
    ];
    await inChild(dialLate, { env: { ALL_PROXY: ours.url }, input: { url: origin.http, host: '127.0.0.1' } });
    const input = { url: `http://origin.test:${theirs.port}`, host: '127.0.0.2', ownProxy: origin.http };
    await inChild(dialLate, { env: { ALL_PROXY: ours.url, NO_PROXY }, input });
    expect([origin.seen.map(theirs.carried), ours.connections]).toEqual([[false, true], 0]);
  });
});

test('an https request with no port and no agent is routed to the port that its createConnection dials', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    ({ http }, port) =>
      http('https://origin.test', {
        createConnection: () => require('node:tls').connect(port, 'origin.test'),
      }),
    { env: { ALL_PROXY: proxy.url }, input: origin.ports.https },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('a connect function that puts TLS on a dial by name is routed, also while the last check is on', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const outcomes = await inChild(
    async ({ failure }, url) => {
      const [net, tls, { Agent, request }] = ['node:net', 'node:tls', 'undici'].map((name) => require(name));
      const by = async (address) => {
        const connect = ({ hostname: host, port }, done) => {
          const socket = tls.connect({ socket: net.connect(port, address ?? host), host });
          socket.once('secureConnect', () => done(null, socket));
        };
        const options = { dispatcher: new Agent({ connect }), reset: true };
        return (await failure(request(url, options).then(({ body }) => body.dump()))).code ?? 'served';
      };
      return [await by('127.0.0.1'), await by()];
    },
    { env: { ALL_PROXY: proxy.url, NO_PROXY }, input: origin.https },
  );
  expect([outcomes, origin.seen.map(proxy.carried)]).toEqual([['ERR_PROXY_DENIED', 'served'], [true]]);
});

test('an undici connector that awaits a check is routed, also beside a quicker host', async () => {
  const [slow, quick, proxy] = [await startOrigin(), await startOrigin(), await startProxy()];
  await inChild(
    async ({ sleep }, urls) => {
      const { Agent, request } = require('undici');
      const connect = async ({ hostname: host, port }, done) => {
        await sleep(urls[0].endsWith(port) ? 100 : 0);
        const socket = require('node:tls').connect({ host, port, servername: host }, () =>
          done(null, socket),
        );
      };
      const options = { dispatcher: new Agent({ connect }), reset: true };
      await Promise.all(urls.map((url) => request(url, options).then(({ body }) => body.dump())));
    },
    { env: { HTTPS_PROXY: proxy.url }, input: [slow.https, quick.https] },
  );
  expect([...slow.seen, ...quick.seen].map(proxy.carried)).toEqual([true, true]);
});

describe('with a grpc_proxy that grpc-js cannot use', () => {
  const call = ({ failure }, { target, later }) => {
    const { Client, credentials } = require('@grpc/grpc-js');
    if (later) process.env.grpc_proxy = later;
    const client = new Client(target, credentials.createInsecure());
    const answer = new Promise((resolve, reject) =>
      client.makeUnaryRequest('/a/b', Buffer.from, String, '', (error, text) =>
        error ? reject(error) : resolve(text),
      ),
    );
    return failure(answer.finally(() => client.close())).then((end) => [
      end.unexpected ?? end.message,
      process.env.grpc_proxy,
    ]);
  };
  const start = async (env, later) => {
    const [origin, proxy] = [await startOrigin({ name: '127.0.0.1' }), await startProxy()];
    const input = { target: new URL(origin.h2c).host, later };
    const result = await inChild(call, {
      env: { HTTPS_PROXY: proxy.url, NO_PROXY, ...env },
      input,
      flags: [],
    });
    return [...result, origin.seen.map(proxy.carried)];
  };

  test.each(['', 'socks5://127.0.0.1:9', '127.0.0.1:9'])(
    '%j, a call takes our proxy, and the variable stays',
    async (value) => {
      expect(await start({ grpc_proxy: value })).toEqual(['ok', value, [true]]);
    },
  );

  test('that is set later, a call fails, and names it', async () => {
    const value = 'socks5://127.0.0.1:9';
    expect(await start({}, value)).toEqual([expect.stringContaining('grpc_proxy'), value, []]);
  });
});
