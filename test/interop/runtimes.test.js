'use strict';
const path = require('node:path');
const { packagesPath } = require('../../scripts/interop/install');
const { ROOT, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, temporaryDirectory } = require('../support/resources');

const modules = path.join(packagesPath('runtimes'), 'node_modules');
const RUNTIMES = {
  Bun: [path.join(modules, 'bun/bin/bun'), '--no-install'],
  Deno: [path.join(modules, 'deno/deno'), 'run', '-A'],
};
const QUIET = {
  DENO_NO_UPDATE_CHECK: '1',
  DO_NOT_TRACK: '1',
  BUN_ENABLE_CRASH_REPORTING: '0',
  NO_COLOR: '1',
};

async function program({ root, urls }) {
  const { once } = require('node:events');
  const state = () => [
    fetch,
    WebSocket,
    require('node:net').Socket.prototype.connect,
    process.env.NODE_OPTIONS,
  ];
  const before = state();
  require(root).bootstrap();
  const get = async (url) =>
    (await once(require(`node:${url.split(':')[0]}`).get(url), 'response'))[0].toArray();
  const clients = {
    http: () => get(`${urls.http}/http`),
    https: () => get(`${urls.https}/https`),
    async http2() {
      const session = require('node:http2').connect(urls.h2c);
      await session.request({ ':path': '/http2' }).end().toArray();
    },
    fetch: async () => (await fetch(`${urls.https}/fetch`, { method: 'POST', body: 'body' })).text(),
    redirect: async () => (await fetch(`${urls.bypassed}/?redirect=${urls.http}/redirect`)).text(),
    WebSocket: () =>
      new Promise((onopen, onerror) =>
        Object.assign(new WebSocket(`${urls.ws}/WebSocket`), { onopen, onerror }),
      ),
  };
  const errors = {};
  for (const [name, run] of Object.entries(clients))
    await run().catch((error) => (errors[name] = error.message));
  console.log(JSON.stringify({ errors, isPatched: state().some((value, at) => value !== before[at]) }));
  process.exit();
}

describe.each(Object.keys(RUNTIMES))('under %s', (runtime) => {
  async function run(proxy) {
    const origin = await startOrigin({ name: 'localhost' });
    const urls = { ...origin.urls, bypassed: origin.http.replace('localhost', '127.0.0.1') };
    const cwd = temporaryDirectory({ 'a.cjs': `(${program})(${JSON.stringify({ root: ROOT, urls })})` });
    const routing = proxy ? { PROXYWIDE_PROXY: proxy.url, NO_PROXY: '<-loopback>,127.0.0.1' } : {};
    const [command, ...args] = RUNTIMES[runtime];
    const env = { ...QUIET, ...routing, HOME: cwd, DENO_CERT: certificatePath('ca') };
    const { stdout, stderr } = await execute(command, [...args, 'a.cjs'], { cwd, env });
    expect(stderr).toBe('');
    const seen = origin.seen.filter((entry) => !entry.path.includes('?'));
    const pathsOf = (isProxied) =>
      seen
        .filter((entry) => Boolean(proxy?.carried(entry)) === isProxied)
        .map((entry) => entry.path.slice(1));
    return { ...JSON.parse(stdout), proxied: pathsOf(true), direct: pathsOf(false) };
  }
  const refusal = expect.stringMatching(new RegExp(`under ${runtime}.*proxywide run`));

  test('with no proxy set, nothing is patched', async () => {
    const direct = ['http', 'https', 'http2', 'fetch', 'redirect', 'WebSocket'];
    expect(await run()).toEqual({ isPatched: false, errors: {}, proxied: [], direct });
  });

  test('an HTTP proxy carries all but WebSocket, which is refused', async () => {
    expect(await run(await startProxy({ login: 'ada:p@ss' }))).toEqual({
      isPatched: true,
      errors: { WebSocket: refusal },
      proxied: ['http', 'https', 'http2', 'fetch', 'redirect'],
      direct: [],
    });
  });

  test("SOCKS carries Node's clients, and the runtime's own are refused", async () => {
    expect(await run(await startSocks())).toEqual({
      isPatched: true,
      errors: { fetch: refusal, redirect: refusal, WebSocket: refusal },
      proxied: ['http', 'https', 'http2'],
      direct: [],
    });
  });
});
