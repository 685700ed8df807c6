'use strict';
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { residentChild } = require('../support/resident');

const inChild = residentChild();
const pac = (answer) => `pac+data:,function FindProxyForURL() { return "${answer}" }`;
const ROUTES = [
  ['an HTTP proxy', startProxy, ({ url }) => url],
  ['SOCKS', startSocks, ({ url }) => url],
  ['a list that starts with direct', startProxy, ({ url }) => `direct, ${url}`],
  ["a PAC script's proxy", startProxy, ({ address }) => pac(`PROXY ${address}`)],
  ["a PAC script's DIRECT", startProxy, () => pac('DIRECT')],
];

/** Runs in the child: every client, with every kind of check that refuses a loopback address. */
async function beRefused({ http, failure, moduleFor, proxywide }, { urls, proxy }) {
  const { once } = require('node:events');
  const net = require('node:net');
  const undici = require('undici');
  const refusal = Object.assign(new Error('not allowed'), { code: 'REFUSED' });
  const lookup = (_, __, done) => done(refusal);
  const onLookup = function (_, address) {
    if (net.isIP(address)) this.destroy(refusal);
  };
  const listening = (url, listener) => {
    const request = moduleFor(url).get(url, { agent: false });
    return once(
      request.on('socket', (socket) => socket.on('lookup', listener)),
      'response',
    );
  };
  const attempts = {
    ws: () => once(new (require('ws'))(urls.ws, { lookup }), 'open'),
    h2c: () => once(require('node:http2').connect(urls.h2c, { lookup }), 'connect'),
    h2: () => once(require('node:http2').connect(urls.https, { lookup }), 'connect'),
    tcp: () => once(net.connect({ ...urls.tcp, lookup }), 'connect'),
    'a throwing lookup': async () =>
      http(urls.http, {
        agent: false,
        lookup: () => {
          throw refusal;
        },
      }),
  };
  // A look-up that throws where Node calls it from a callback ends the process, with or without us.
  if (/^direct|DIRECT/.test(proxy)) delete attempts['a throwing lookup'];
  for (const url of [urls.http, urls.https]) {
    const more = {
      "a request's lookup": () => http(url, { lookup }),
      "an agent's lookup": () => http(url, { agent: new (moduleFor(url).Agent)({ lookup }) }),
      "undici's lookup": () => undici.request(url, { dispatcher: new undici.Agent({ connect: { lookup } }) }),
      "axios's lookup": () => require('axios').get(url, { lookup }),
      'createAgent()': () => http(url, { agent: proxywide.createAgent({ lookup }) }),
      'createDispatcher()': () =>
        undici.request(url, { dispatcher: proxywide.createDispatcher({ connect: { lookup } }) }),
      'a listener': () => listening(url, onLookup),
      'a listener with rest arguments': () =>
        listening(url, function (...args) {
          onLookup.apply(this, args);
        }),
      'request-filtering-agent': async () =>
        http(url, { agent: (await import('request-filtering-agent')).useAgent(url) }),
      'ssrf-req-filter': () => http(url, { agent: require('ssrf-req-filter')(url) }),
    };
    for (const [name, attempt] of Object.entries(more)) attempts[`${name} for ${url}`] = attempt;
  }
  const passed = [];
  for (const [name, attempt] of Object.entries(attempts)) {
    const { message } = await failure(attempt());
    if (!/not allowed|is blocked/.test(message)) passed.push(`${name}: ${message}`);
  }
  return passed;
}

test.each(ROUTES)('what a program refuses without us, it refuses through %s', async (_, start, setting) => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await start()];
  // A direct route that fails leads to the next, so the refusal has to hold there too.
  const env = { PROXYWIDE_PROXY: setting(proxy), PROXYWIDE_SOCKETS: 'route', NO_PROXY: '<-loopback>' };
  const passed = await inChild(beRefused, { env, input: { urls: origin.urls, proxy: setting(proxy) } });
  expect([passed, origin.seen, proxy.connections]).toEqual([[], [], 0]);
});

test('a client that aims at the proxy keeps its check of the target', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const { code } = await inChild(
    ({ http, failure }, { url, port }) => {
      const lookup = (_, __, done) => done(Object.assign(new Error(), { code: 'REFUSED' }));
      return failure(http(`http://127.0.0.1:${port}`, { path: `${url}/`, lookup }));
    },
    {
      env: { HTTP_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
      input: { url: origin.http, port: proxy.port },
    },
  );
  expect([code, proxy.seen]).toEqual(['REFUSED', []]);
});

/** Runs in the child: what each client gets for a name that only the proxy resolves. */
async function visitUnknown({ http, failure, moduleFor, responseTo }, { url, names }) {
  const dns = require('node:dns');
  const unknown = (_, __, done) => done(Object.assign(new Error('unknown'), { code: 'ENOTFOUND' }));
  const listening = (event, listener) =>
    responseTo(
      moduleFor(url)
        .get(url, { agent: false })
        .on('socket', (socket) => socket.on(event, listener)),
    );
  const clients = {
    'request-filtering-agent': async () =>
      http(url, { agent: (await import('request-filtering-agent')).useAgent(url) }),
    'ssrf-req-filter': () => http(url, { agent: require('ssrf-req-filter')(url) }),
    'a lookup that drops addresses': () =>
      http(url, {
        agent: false,
        lookup: (name, options, done) => dns.lookup(name, options, (error) => done(error, [])),
      }),
    'a listener of attempts': () =>
      listening('connectionAttempt', function (address) {
        if (address.startsWith('127.')) this.destroy(new Error('is blocked'));
      }),
    'a blockList': () => {
      const blockList = new (require('node:net').BlockList)();
      blockList.addSubnet('127.0.0.0', 8);
      return http(url, { agent: false, blockList });
    },
    'cacheable-lookup': async () => {
      const { default: Cache } = await import('cacheable-lookup');
      const cache = new Cache({ resolver: { resolve4: unknown, resolve6: unknown }, lookup: dns.lookup });
      return (await import('got'))
        .got(url, { dnsCache: cache })
        .then(({ statusCode }) => ({ status: statusCode }));
    },
    "npm's agent": () =>
      require('make-fetch-happen')(url, { retry: 0 }).then(
        async (got) => (await got.text(), { status: got.status }),
      ),
    'a resolver that knows no localhost': () => http(url, { agent: false, lookup: unknown }),
    'a listener that only reads': () => listening('lookup', (_, address) => address),
  };
  const outcomes = [];
  for (const name of names) {
    const { unexpected, code, message } = await failure(clients[name]());
    outcomes.push(unexpected?.status ?? `${code} ${message}`);
  }
  return outcomes;
}

describe.each(['http', 'https'])('a name that only the proxy resolves, over %s,', (scheme) => {
  async function visit(names) {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const input = { url: origin[scheme], names };
    return [await inChild(visitUnknown, { env: { PROXYWIDE_PROXY: proxy.url }, input }), proxy.seen.length];
  }

  test('does not pass a filter', async () => {
    const unchecked = /^ENOTFOUND .*cannot check origin\.test/;
    const filters = {
      'request-filtering-agent': unchecked,
      'a lookup that drops addresses': unchecked,
      'ssrf-req-filter': /is blocked/,
      'a listener of attempts': /is blocked/,
      // Node heeds the option on plain sockets alone, and from 22 on.
      ...(scheme === 'http' && require('node:net').BlockList.isBlockList && { 'a blockList': unchecked }),
    };
    const refusals = Object.values(filters).map((words) => expect.stringMatching(words));
    expect(await visit(Object.keys(filters))).toEqual([refusals, 0]);
  });

  test('is reached by a client that only caches or watches', async () => {
    const names = [
      'cacheable-lookup',
      "npm's agent",
      'a resolver that knows no localhost',
      'a listener that only reads',
    ];
    expect(await visit(names)).toEqual([[200, 200, 200, 200], 4]);
  });
});

test('a check that passes leaves the proxy the name, and shows the client its address', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const address = await inChild(
    async (_, tcp) => {
      const lookup = (_, { all }, done) =>
        all ? done(null, [{ address: '127.0.0.7', family: 4 }]) : done(null, '127.0.0.7', 4);
      const socket = require('node:net').connect({ ...tcp, lookup });
      await require('node:events').once(socket, 'data');
      return socket.destroy().remoteAddress;
    },
    { env: { ALL_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' }, input: origin.urls.tcp },
  );
  expect([address, proxy.lines()]).toEqual(['127.0.0.7', [expect.stringContaining('origin.test')]]);
});

test('without a check nothing is looked up, and a listener that times the phases gets its event', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const result = await inChild(
    async ({ http, fetch, lookups, moduleFor, responseTo }, urls) => {
      const errors = [];
      const { got } = await import('got');
      for (const url of [urls.http, urls.https]) {
        await Promise.all([
          http(url),
          fetch(url),
          got(url, { timeout: { lookup: 20_000, connect: 20_000 } }),
        ]);
        const request = moduleFor(url).get(url, { agent: false });
        await responseTo(
          request.on('socket', (socket) => socket.once('lookup', (error) => errors.push(error))),
        );
      }
      return [lookups, errors];
    },
    { env: { ALL_PROXY: proxy.url }, input: origin.urls },
  );
  expect(result).toEqual([[], [null, null]]);
});

test('a look-up that never answers fails with its own remedy', async () => {
  const proxy = await startProxy();
  const error = await inChild(({ http, failure }) => failure(http('https://origin.test', { lookup() {} })), {
    env: { ALL_PROXY: proxy.url, PROXYWIDE_TIMEOUT: '1000' },
  });
  expect([error, proxy.connections]).toMatchObject([
    { code: 'ETIMEDOUT', message: expect.stringMatching(/look-up gave no answer/) },
    0,
  ]);
});

test.each(ROUTES)(
  'a request that is refused at connect is not sent through %s',
  async (_, start, setting) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await start()];
    const messages = await inChild(
      async ({ failure, http, moduleFor, responseTo }, urls) => {
        const refuse = (url) => {
          const request = moduleFor(url).request(`${url}/refused`, { method: 'POST', agent: false });
          request.on('socket', (socket) => socket.on('connect', () => socket.destroy(new Error('refused'))));
          return failure(responseTo(request.end('body')));
        };
        const errors = await Promise.all(urls.map(refuse));
        await http(`${urls[0]}/allowed`);
        return errors.map(({ message }) => message);
      },
      {
        env: { PROXYWIDE_PROXY: setting(proxy), NO_PROXY: '<-loopback>' },
        input: [origin.http, origin.https],
      },
    );
    expect([messages, origin.seen.map(({ path }) => path)]).toEqual([['refused', 'refused'], ['/allowed']]);
  },
);
