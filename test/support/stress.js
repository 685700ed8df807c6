'use strict';
// A proxy whose timing follows a seed, and the clients that must outlive it.
const net = require('node:net');
const tls = require('node:tls');
const fc = require('./fast-check');
const { inChild } = require('./child');
const { startOrigin } = require('./origin');
const { identity, listen, onClose } = require('./resources');

const ESTABLISHED = 'HTTP/1.1 200 OK\r\n\r\n';

/** What the proxy does with one connection. */
const behaviour = fc.record({
  answers: fc.constantFrom('before the request', 'at once', 'in two parts', 'with more bytes', 'late'),
  ends: fc.constantFrom('never', 'never', 'close', 'reset'),
  endsAt: fc.constantFrom('accept', 'handshake', 'request', 'answer', 'first bytes', 'first reply'),
});

function serve(client, raw, { answers, ends, endsAt }) {
  const reach = (moment) => {
    if (ends === 'never' || moment !== endsAt) return true;
    // A reset fails once a shutdown is under way, and Node then leaves the handle open for good.
    if (ends === 'reset' && client.writableEnded) raw.destroy();
    else if (ends === 'reset') raw.resetAndDestroy();
    else client.end();
    return false;
  };
  client.on('error', () => {});
  if (!reach('handshake')) return;
  if (answers === 'before the request') client.write(ESTABLISHED);
  client.once('data', async (head) => {
    const [, port] = /^CONNECT origin\.test:(\d+)/.exec(head.toString('latin1')) ?? [];
    if (!port) return client.end('HTTP/1.1 204 No Content\r\n\r\n');
    if (!reach('request')) return undefined;
    client.pause().unshift(head.subarray(head.indexOf('\r\n\r\n') + 4));
    if (answers === 'in two parts') client.write(ESTABLISHED.slice(0, 9));
    if (answers === 'in two parts' || answers === 'late') await new Promise((done) => setTimeout(done, 2));
    const rest = { 'before the request': '', 'in two parts': ESTABLISHED.slice(9) }[answers] ?? ESTABLISHED;
    client.write(answers === 'with more bytes' ? `${rest}\x15\x03\x03\x00\x02\x02\x28` : rest);
    if (!reach('answer')) return undefined;
    const upstream = net.connect(port, '127.0.0.1').on('error', () => client.destroy());
    // The client may have closed during the wait above, and then says so no more.
    onClose(() => upstream.destroy());
    client.on('close', () => upstream.destroy()).once('data', () => reach('first bytes'));
    upstream.once('data', () => reach('first reply'));
    return client.pipe(upstream).pipe(client);
  });
}

async function startErraticProxy(maxVersion, seed) {
  const script = fc.sample(behaviour, { seed, numRuns: 200 });
  const secureContext = maxVersion && tls.createSecureContext({ ...identity('proxy'), maxVersion });
  let count = 0;
  const server = net.createServer({ noDelay: true }, (raw) => {
    const step = script[count++ % script.length];
    if (step.ends !== 'never' && step.endsAt === 'accept')
      return step.ends === 'reset' ? raw.resetAndDestroy() : raw.end();
    if (!secureContext) return serve(raw, raw, step);
    const client = new tls.TLSSocket(raw, { isServer: true, secureContext }).on('error', () => {});
    return client.once('secure', () => serve(client, raw, step));
  });
  return `${maxVersion ? 'https' : 'http'}://${(await listen(server)).address}`;
}

/** Runs in the child. Every client ends, by an answer, an error or its own abort. */
async function makeRequests({ http, fetch, converse }, { urls, rounds }) {
  const { once } = require('node:events');
  const net = require('node:net');
  const secure = { host: 'origin.test', port: new URL(urls.https).port, servername: 'origin.test' };
  const request = 'GET / HTTP/1.0\r\n\r\n';
  const proxy = new URL(process.env.PROXYWIDE_PROXY);
  const clients = [
    (signal) => http(urls.https, { agent: false, signal }),
    (signal) => http(urls.http, { agent: false, signal }),
    (signal) => fetch(urls.https, { headers: { connection: 'close' }, signal }),
    (signal) => converse(net.connect({ ...urls.tcp, signal }), 'ping'),
    (signal) => converse(require('node:tls').connect({ ...secure, signal }), request),
    (signal) =>
      converse(require('node:tls').connect({ ...secure, socket: net.connect(secure), signal }), request),
    async (signal) => {
      const session = require('node:http2')
        .connect(urls.h2c)
        .on('error', () => {});
      await session
        .request({}, { signal })
        .end()
        .toArray()
        .finally(() => session.destroy());
    },
    async (signal) => {
      const aimed = { host: proxy.hostname, port: proxy.port, path: `origin.test:${secure.port}` };
      const connect = require('node:http').request({ ...aimed, method: 'CONNECT', agent: false, signal });
      const [, socket] = await once(connect.end(), 'connect');
      await converse(require('node:tls').connect({ ...secure, socket, signal }), request);
    },
  ];
  const outcomes = { answered: 0, failed: 0 };
  for (let round = 0; round < rounds; round++) {
    const attempts = clients.map((client, at) => {
      const controller = new AbortController();
      const timer = setTimeout(() => controller.abort(), (round + at) % 4 === 0 ? round % 12 : 2000);
      return client(controller.signal).finally(() => clearTimeout(timer));
    });
    for (const { status } of await Promise.allSettled(attempts))
      outcomes[status === 'fulfilled' ? 'answered' : 'failed']++;
  }
  return outcomes;
}

const PROXY_KINDS = [
  ['a plain proxy', undefined],
  ['a TLS 1.2 proxy', 'TLSv1.2'],
  ['a TLS 1.3 proxy', 'TLSv1.3'],
];

/** The child must end by itself with code 0, having seen both answers and failures. */
async function expectSurvival(maxVersion, { seed, rounds, ...options }) {
  const [origin, proxy] = [await startOrigin(), await startErraticProxy(maxVersion, seed)];
  const env = {
    ...options.env,
    PROXYWIDE_PROXY: proxy,
    PROXYWIDE_SOCKETS: 'route',
    PROXYWIDE_TIMEOUT: '2000',
  };
  const input = { urls: origin.urls, rounds };
  const { answered, failed } = await inChild(makeRequests, { ...options, env, input });
  expect([answered + failed, answered > 0, failed > 0]).toEqual([rounds * 8, true, true]);
}

module.exports = { PROXY_KINDS, expectSurvival };
