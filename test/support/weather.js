'use strict';
// Runs every family of client through a healthy proxy, on a machine that is busy, frozen and slow by turns.
const { runScenario } = require('./child');
const { startOrigin } = require('./origin');
const { startProxy } = require('./proxy');

/** A seeded source of whole numbers below a bound. */
function randomFrom(seed) {
  let state = seed;
  return (below) => (state = (state * 48271) % 2147483647) % below;
}

/** The child's part. Resolves to what went wrong. */
async function useEveryClient({ http, fetch, sleep, stall }, { urls, seed, rounds, randomFrom }) {
  const { once } = require('node:events');
  const [dns, grpc, undici, WebSocket] = ['node:dns', '@grpc/grpc-js', 'undici', 'ws'].map(require);
  const random = new Function(`return ${randomFrom}`)()(seed);
  const { lookup } = dns;
  dns.lookup = (name, options, callback) => setTimeout(lookup, random(150), 'localhost', options, callback);

  const faults = [];
  const socket = new WebSocket(urls.wss, { agent: new (require('node:https').Agent)() });
  socket.on('close', () => faults.push('the WebSocket closed'));
  const dispatcher = new undici.Agent({ allowH2: true, connections: 1 });
  dispatcher.on('disconnect', () => faults.push('the HTTP/2 session closed'));
  const client = new grpc.Client(new URL(urls.h2c).host, grpc.credentials.createInsecure());
  const stream = client.makeBidiStreamRequest('/echo.Echo/Stream', Buffer.from, String);
  stream.on('error', (error) => faults.push(`gRPC: ${error.message}`));
  await once(socket, 'open');

  const slowly = (url) => `${url}/?delay=${random(4) === 0 ? 200 : 0}`;
  const post = { method: 'POST', body: 'once' };
  const families = {
    http: () => http(slowly(urls.http), post),
    https: () => http(slowly(urls.https), { ...post, agent: random(2) ? false : undefined }),
    fetch: () => fetch(slowly(random(2) ? urls.http : urls.https), post),
    h2: () => undici.request(slowly(urls.https), { dispatcher }).then(({ body }) => body.json()),
    ws: () => (socket.send('echo'), once(socket, 'message')),
    grpc: () => (stream.write('echo'), once(stream, 'data')),
  };
  for (let round = 0; round < rounds; round++) {
    const requests = Object.entries(families).flatMap(([name, send]) =>
      Array.from({ length: /ws|grpc/.test(name) ? 1 : 3 }, () =>
        sleep(random(30))
          .then(send)
          .catch((error) => faults.push(`${name}: ${(error.cause ?? error).message}`)),
      ),
    );
    await sleep(random(60));
    // Each is longer than the time limit, and than the gap that counts as a freeze.
    if (round % 2 === 0) stall(1100);
    else console.log('pause me');
    await Promise.all(requests);
  }
  const result = [...faults];
  socket.close();
  stream.cancel();
  client.close();
  await dispatcher.close();
  return result;
}

/** Expects no error, no closed stream and nothing direct. */
async function expectCalmInAnyWeather(seed, { rounds, node }) {
  const random = randomFrom(seed);
  const origin = await startOrigin({ name: 'localhost' });
  const proxy = await startProxy({ login: 'ada:secret', delay: () => (random(4) === 0 ? 150 : 0) });
  const onSpawn = (child) =>
    child.stdout.on('data', (text) => {
      if (text.includes('pause me') && child.kill('SIGSTOP')) setTimeout(() => child.kill('SIGCONT'), 1100);
    });
  const env = {
    PROXYWIDE_PROXY: `proxy.test:${proxy.port}${', direct'.repeat(9)}`,
    PROXYWIDE_AUTH: 'ada:secret',
    PROXYWIDE_TIMEOUT: '1000',
    NO_PROXY: '<-loopback>',
  };
  const input = { urls: origin.urls, seed, rounds, randomFrom: String(randomFrom) };
  const { result, stderr } = await runScenario(useEveryClient, { env, input, onSpawn, node });
  expect([result, stderr]).toEqual([[], '']);
  expect([origin.seen.length, origin.seen.filter((entry) => !proxy.carried(entry))]).toEqual([
    2 + 12 * rounds,
    [],
  ]);
}

module.exports = { expectCalmInAnyWeather };
