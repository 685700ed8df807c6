'use strict';
// SOCKS servers that others wrote. Each records the targets that it was asked for.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { startOrigin } = require('../../support/origin');
const { onClose } = require('../../support/resources');
const { residentChild } = require('../../support/resident');

const inChild = residentChild();

/** These run in a process of their own, since some need ES modules. Each resolves to its port. */
const SERVERS = {
  async 'simple-socks'(saw, listen) {
    const server = require('simple-socks').default.createServer({
      authenticate: (user, password, _, done) =>
        done(`${user}:${password}` === 'ada:x' ? undefined : new Error('no')),
    });
    return listen(server.on('proxyConnect', ({ port }) => saw(port)));
  },
  async '@pondwader/socks5-server'(saw, listen) {
    const server = require('@pondwader/socks5-server').createServer({
      auth: { username: 'ada', password: 'x' },
    });
    server.setRulesetValidator(({ destPort }) => (saw(destPort), true));
    return listen(server.server);
  },
  async '@heroku/socksv5'(saw, listen) {
    // It calls this, which Node 23 removed.
    require('node:util').isError ??= (value) => value instanceof Error;
    const socks = require('@heroku/socksv5');
    const server = socks.createServer(({ dstPort }, accept) => (saw(dstPort), accept()));
    server.useAuth(
      socks.auth.UserPassword((user, password, done) => done(`${user}:${password}` === 'ada:x')),
    );
    return listen(server);
  },
  async mockttp(saw) {
    const { cert, key } = await require('mockttp').generateCACertificate();
    const server = require('mockttp').getLocal({
      socks: true,
      https: { cert, key, tlsPassthrough: [{ hostname: 'localhost' }, { hostname: '127.0.0.1' }] },
    });
    // It has no option for its address.
    const { prototype } = require('node:net').Server;
    const { listen } = prototype;
    prototype.listen = function (_, done) {
      return listen.call(this, 0, '127.0.0.1', done);
    };
    await server.start(0);
    await server.on('tls-passthrough-opened', ({ destination }) => saw(destination.port));
    await server
      .forAnyRequest()
      .thenPassThrough({ beforeRequest: ({ destination }) => saw(destination.port) });
    return server.port;
  },
};

async function startServer(name) {
  const listen = (server) =>
    new Promise((resolve) => server.listen(0, '127.0.0.1', () => resolve(server.address().port)));
  const code = `Object.values({ ${SERVERS[name]} })[0]((port) => void process.send(port), ${listen}).then((port) => process.send(port))`;
  const child = spawn(process.execPath, ['-e', code], { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
  onClose(() => child.kill());
  const [port] = await Promise.race([once(child, 'message'), once(child, 'exit')]);
  expect(child.exitCode).toBeNull();
  const asked = [];
  child.on('message', (target) => asked.push(target));
  return { port, asked };
}

test.each([
  ['simple-socks', ['socks5h://ada:x@']],
  ['@pondwader/socks5-server', ['socks5h://ada:x@']],
  ['@heroku/socksv5', ['socks5://ada:x@']],
  ['mockttp', ['socks5h://', 'socks4a://', 'socks4://']],
])('http and fetch go through %s as %j, but not with a wrong password', async (name, prefixes) => {
  const [origin, server] = [await startOrigin({ name: 'localhost' }), await startServer(name)];
  const proxies = prefixes.map((prefix) => `${prefix}127.0.0.1:${server.port}`);
  const wrong = name === 'mockttp' ? undefined : `socks5h://ada:wrong@127.0.0.1:${server.port}`;
  const code = await inChild(
    async ({ http, fetch, failure, proxywide }, { urls, proxies, wrong }) => {
      for (const proxy of proxies) {
        proxywide.bootstrap({ proxy });
        for (const url of urls) await http(url).then(() => fetch(url));
      }
      if (!wrong) return undefined;
      proxywide.bootstrap({ proxy: wrong });
      return (await failure(http('https://origin.test'))).code;
    },
    { env: { NO_PROXY: '<-loopback>' }, input: { urls: [origin.http, origin.https], proxies, wrong } },
  );
  const { http, https } = origin.ports;
  expect(server.asked).toEqual(proxies.flatMap(() => [http, http, https, https]));
  expect(origin.seen).toHaveLength(4 * proxies.length);
  expect(code).toBe(wrong && 'ERR_PROXY_AUTH');
});
