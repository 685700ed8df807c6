'use strict';
// Every kind of client that is known to be routed. Each makes one request to the URL that it is given, and
// resolves once it has the origin's answer. This file runs in a child process.
const { once } = require('node:events');
const { satisfies } = require('semver');

const WEB = ['http', 'https'];
const SOCKETS = ['ws', 'wss'];
const tools = () => require('../../support/tools').tools;
const moduleFor = (url) => tools().moduleFor(url);
const isSecure = (url) => /^(https|wss)/.test(url);

async function echo(socket) {
  await new Promise((resolve, reject) => {
    socket.onopen = () => socket.send('ping');
    socket.onmessage = resolve;
    socket.onerror = (event) => reject(event.error ?? new Error(event.message));
  });
  socket.close();
}

async function firstEvent(source) {
  await new Promise((resolve, reject) =>
    Object.assign(source, { onmessage: resolve, onerror: (event) => reject(new Error(event.message)) }),
  ).finally(() => source.close());
}

async function undiciRequest(dispatcher, url) {
  const { origin, pathname } = new URL(url);
  await (await dispatcher.request({ origin, path: pathname, method: 'GET' })).body.json();
  await dispatcher.close();
}

function undiciClients(name, node) {
  const entry = (run, schemes = WEB) => ({
    schemes,
    node,
    run: (url) => run(require(name), url, new URL(url).origin),
  });
  return {
    [`${name} fetch`]: entry(async (undici, url) => (await undici.fetch(url)).json()),
    [`${name} request`]: entry(async (undici, url) => (await undici.request(url)).body.json()),
    [`${name} WebSocket`]: entry((undici, url) => echo(new undici.WebSocket(url)), SOCKETS),
    [`${name} EventSource`]: entry((undici, url) => firstEvent(new undici.EventSource(url))),
    [`${name} Agent`]: entry(async (undici, url) =>
      (await undici.fetch(url, { dispatcher: new undici.Agent() })).json(),
    ),
    [`${name} Pool`]: entry((undici, url, origin) => undiciRequest(new undici.Pool(origin), url)),
    [`${name} Client`]: entry((undici, url, origin) => undiciRequest(new undici.Client(origin), url)),
    [`${name} setGlobalDispatcher`]: entry(async (undici, url) => {
      const slots = [1, 2].map((version) => Symbol.for(`undici.globalDispatcher.${version}`));
      const before = Object.fromEntries(
        slots.filter((slot) => slot in globalThis).map((slot) => [slot, globalThis[slot]]),
      );
      undici.setGlobalDispatcher(new undici.Agent());
      await (await undici.fetch(url).finally(() => Object.assign(globalThis, before))).json();
    }),
  };
}

const web = (run, more) => ({ schemes: WEB, run, ...more });

const catalog = {
  'global agent': web((url) => tools().http(url)),
  'agent: false': web((url) => tools().http(url, { agent: false })),
  'own Agent': web((url) => tools().http(url, { agent: new (moduleFor(url).Agent)({ keepAlive: true }) })),
  'named ESM import': web(async (url) => {
    const { get } = await import(isSecure(url) ? 'node:https' : 'node:http');
    await tools().responseTo(get(url));
  }),
  fetch: web((url) => tools().fetch(url)),
  'fetch POST': web((url) => tools().fetch(url, { method: 'POST', body: 'body' })),
  WebSocket: { schemes: SOCKETS, node: '>=22', run: (url) => echo(new WebSocket(url)) },
  ws: { schemes: SOCKETS, run: (url) => echo(new (require('ws'))(url)) },
  eventsource: web((url) => firstEvent(new (require('eventsource').EventSource)(url))),
  http2: {
    schemes: ['h2c', 'https'],
    async run(url) {
      const session = require('node:http2')
        .connect(url)
        .on('error', () => {});
      await once(
        session
          .request({ ':path': new URL(url).pathname })
          .end()
          .resume(),
        'end',
      ).finally(() => session.close());
    },
  },
  agentkeepalive: web((url) => {
    const { HttpAgent, HttpsAgent } = require('agentkeepalive');
    return tools().http(url, { agent: isSecure(url) ? new HttpsAgent() : new HttpAgent() });
  }),
  'AWS SDK': web(async (url) => {
    const { S3Client, HeadObjectCommand } = require('@aws-sdk/client-s3');
    const credentials = { accessKeyId: 'id', secretAccessKey: 'secret' };
    const client = new S3Client({
      endpoint: url,
      region: 'local',
      forcePathStyle: true,
      credentials,
      maxAttempts: 1,
    });
    await client.send(new HeadObjectCommand({ Bucket: 'bucket', Key: 'key' }));
  }),
  Stripe: web((url) => {
    const { hostname, port, protocol, pathname } = new URL(url);
    const stripe = require('stripe')('sk_test_x', {
      host: hostname,
      port,
      protocol: protocol.slice(0, -1),
      maxNetworkRetries: 0,
      telemetry: false,
    });
    return stripe.customers.retrieve(pathname.slice(1));
  }),
  got: web(async (url) => (await import('got')).got(url, { retry: { limit: 0 } })),
  'got with HTTP/2': {
    schemes: ['https'],
    run: async (url) => (await import('got')).got(url, { http2: true, retry: { limit: 0 } }),
  },
  'node-fetch': web(async (url) => (await (await import('node-fetch')).default(url)).json()),
  superagent: web((url) => require('superagent').get(url)),
  axios: web((url) => require('axios').get(url)),
  request: web((url) => require('node:util').promisify(require('request'))(url)),
  needle: web((url) => require('needle')('get', url)),
  gaxios: web((url) => require('gaxios').request({ url })),
  'make-fetch-happen': web(async (url) => (await require('make-fetch-happen')(url, { retry: false })).json()),
  'grpc-js': {
    schemes: ['h2c', 'https'],
    async run(url) {
      const { Client, credentials } = require('@grpc/grpc-js');
      const { host, pathname } = new URL(url);
      // It would send an address as the server name, which newer Node refuses.
      const client = new Client(
        host,
        isSecure(url) ? credentials.createSsl() : credentials.createInsecure(),
        { 'grpc.ssl_target_name_override': 'localhost' },
      );
      const same = (bytes) => bytes;
      await new Promise((resolve, reject) => {
        client.makeUnaryRequest(pathname, same, same, Buffer.alloc(0), (error) =>
          error ? reject(error) : resolve(),
        );
      }).finally(() => client.close());
    },
  },
  ...undiciClients('undici6'),
  ...undiciClients('undici'),
  ...undiciClients('undici8', '>=22.19'),
};

/** Every client and scheme that this Node can run. `tag` is in the path of its request and of no other. */
function cellsFor(version) {
  return Object.entries(catalog)
    .filter(([, { node = '*' }]) => satisfies(version, node))
    .flatMap(([client, { schemes }]) =>
      schemes.map((scheme) => ({ client, scheme, tag: `_${client.replace(/\W+/g, '-')}_${scheme}_` })),
    );
}

/** Runs the cells one by one, and resolves to the error of each that failed. */
async function runCells(cells, urls) {
  const errors = {};
  for (const { client, scheme, tag } of cells) {
    let timer;
    const late = new Promise((_, reject) => (timer = setTimeout(reject, 20_000, new Error('no answer'))));
    try {
      await Promise.race([catalog[client].run(`${urls[scheme]}/${tag}`), late]);
    } catch (error) {
      errors[tag] = `${error.message} ${error.cause?.message ?? ''}`;
    }
    clearTimeout(timer);
  }
  return errors;
}

module.exports = { catalog, cellsFor, runCells };
