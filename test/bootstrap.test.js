'use strict';
const fs = require('node:fs');
const http = require('node:http');
const path = require('node:path');
const { REGISTER, ROOT, execute, inChild, runScenario } = require('./support/child');
const { startOrigin } = require('./support/origin');
const { startProxy, startSocks } = require('./support/proxy');
const { onClose, temporaryDirectory } = require('./support/resources');

const noProxy = '<-loopback>';

test.each(['-r', '--import'])('%s loads the preload', async (flag) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const app = `import { get } from 'node:https'; get('${origin.https}', (r) => r.resume()); await fetch('${origin.http}');`;
  const cwd = temporaryDirectory({ 'app.mjs': app });
  const ended = await execute(process.execPath, [flag, REGISTER, 'app.mjs'], {
    cwd,
    env: { ALL_PROXY: proxy.url },
  });
  expect(ended).toMatchObject({ code: 0, stderr: '' });
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
});

describe.each(['http', 'fetch'])('with %s', (client) => {
  test.each(['http', 'https'])(
    'configure() and stop() move %s traffic off pooled connections',
    async (scheme) => {
      const [origin, first, second] = [
        await startOrigin({ name: 'localhost' }),
        await startProxy(),
        await startSocks(),
      ];
      await inChild(
        async ({ clients, proxywide }, { client, url, first, second, noProxy }) => {
          const twice = async () => [await clients[client](url), await clients[client](url)];
          await twice();
          const handle = proxywide.bootstrap({ proxy: first, noProxy });
          await twice();
          handle.configure({ proxy: second });
          await twice();
          handle.configure({ noProxy: undefined });
          await twice();
          handle.configure({ noProxy });
          await twice();
          handle.stop();
          await twice();
        },
        {
          preload: false,
          input: { client, url: origin[scheme], first: first.url, second: second.url, noProxy },
        },
      );
      const routes = origin.seen.map((entry) =>
        first.carried(entry) ? '1' : second.carried(entry) ? '2' : '-',
      );
      expect(routes.join('')).toBe('--1122--22--');
    },
  );

  test('a change to process.env applies from the next request', async () => {
    const [origin, first, second] = [
      await startOrigin({ name: 'localhost' }),
      await startProxy(),
      await startProxy(),
    ];
    await inChild(
      async ({ clients, sleep }, { client, url, values }) => {
        for (const value of values) {
          process.env.HTTPS_PROXY = value;
          await clients[client](url);
          await sleep(10);
        }
      },
      {
        env: { NO_PROXY: noProxy },
        input: { client, url: origin.https, values: ['', first.url, second.url, ''] },
      },
    );
    expect(origin.seen.map(first.carried)).toEqual([false, true, false, false]);
    expect(origin.seen.map(second.carried)).toEqual([false, false, true, false]);
  });

  test('a value that cannot be used fails the request, not the process', async () => {
    const origin = await startOrigin({ name: 'localhost' });
    const errors = await inChild(
      ({ clients, failure }, { client, urls }) =>
        Promise.all(urls.map((url) => failure(clients[client](url)))),
      {
        env: { ALL_PROXY: 'http://ada:hunter2@p:x', NO_PROXY: noProxy },
        input: { client, urls: [origin.http, origin.https] },
      },
    );
    for (const error of errors) {
      expect(error).toMatchObject({
        code: 'ERR_PROXY_CONFIG',
        message: expect.stringMatching(/ALL_PROXY.*port/),
      });
      expect(error.inspected).not.toContain('hunter2');
    }
    expect(origin.seen).toEqual([]);
  });

  test.each(['http', 'https'])('a proxy function chooses for each %s URL', async (scheme) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    await inChild(
      async ({ clients, proxywide }, { client, url, proxy, noProxy }) => {
        proxywide.bootstrap({ noProxy, proxy: async ({ pathname }) => pathname === '/far' && proxy });
        for (const path of ['/far', '/near', '/far', '/near']) await clients[client](url + path);
      },
      { preload: false, input: { client, url: origin[scheme], proxy: proxy.url, noProxy } },
    );
    expect(origin.seen.map(proxy.carried)).toEqual([true, false, true, false]);
  });
});

test('a second call, also from another copy, returns the running handle', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const copy = temporaryDirectory();
  fs.cpSync(path.join(ROOT, 'dist'), copy, { recursive: true });
  const result = await inChild(
    async ({ proxywide, http }, { copy, proxy, url }) => {
      const same = proxywide.bootstrap() === require(copy).bootstrap({ proxy });
      await http(url);
      return [same, await require(copy).explain(url)];
    },
    { input: { copy, proxy: proxy.url, url: origin.https } },
  );
  expect(result).toEqual([true, { routes: [proxy.url], reason: 'option "proxy"' }]);
  expect(proxy.seen).toHaveLength(1);
});

test('explain() and a bad option patch nothing', async () => {
  const result = await inChild(
    async ({ proxywide }) => {
      const { Agent, ClientRequest } = require('node:http');
      const objects = [Agent.prototype, ClientRequest.prototype, require('node:net').Socket.prototype];
      const state = () => [
        ...[...objects, require('node:tls'), require('node:worker_threads')].map(
          Object.getOwnPropertyDescriptors,
        ),
        { ...process.env, grpc: process.env.grpc_proxy },
      ];
      const before = state();
      const isSame = () => require('node:util').isDeepStrictEqual(state(), before);
      const results = [];
      await proxywide.explain('https://origin.test');
      require('node:assert').throws(() => proxywide.bootstrap({ timeout: 'soon' }), {
        code: 'ERR_PROXY_CONFIG',
      });
      results.push(isSame());
      proxywide.bootstrap({
        proxy: 'p:1',
        children: true,
        ca: process.env.NODE_EXTRA_CA_CERTS,
      });
      return [...results, isSame()];
    },
    { preload: false },
  );
  expect(result).toEqual([true, false]);
});

test('a Unix socket is never proxied', async () => {
  const proxy = await startProxy();
  const socketPath = path.join(temporaryDirectory(), 'socket');
  const server = http.createServer((_, response) => response.end('local')).listen(socketPath);
  onClose(() => server.close());
  const bodies = await inChild(
    async ({ http, fetch }, socketPath) => {
      const dispatcher = new (require('undici').Agent)({ connect: { socketPath } });
      return [
        await http('http://origin.test', { socketPath }),
        await fetch('http://origin.test', { dispatcher }),
      ];
    },
    { env: { ALL_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' }, input: socketPath },
  );
  expect(bodies.map(({ body }) => body)).toEqual(['local', 'local']);
  expect(proxy.connections).toBe(0);
});

test('DEBUG and the channels tell of each decision, without the password', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
  const { result, stderr } = await runScenario(
    async ({ http, fetch, failure }, url) => {
      const events = [];
      for (const name of ['route', 'tunnel', 'error']) {
        require('node:diagnostics_channel').subscribe(`proxywide:${name}`, (event) =>
          events.push([name, require('node:util').inspect(event, { depth: 9, showHidden: true })]),
        );
      }
      await http(url);
      await fetch(url);
      await failure(http('https://origin.test:1'));
      return events;
    },
    { env: { HTTPS_PROXY: proxy.url, DEBUG: 'proxywide*' }, input: origin.https },
  );
  expect(result.map(([name]) => name)).toEqual(['route', 'tunnel', 'route', 'tunnel', 'route', 'error']);
  expect(stderr.split(`${origin.https} -> http://***@${proxy.address} (HTTPS_PROXY)`)).toHaveLength(3);
  expect(stderr + result.join()).not.toMatch(/hunter2|YWRhOmh1bnRlcjI/);
});

test('an entry of NO_PROXY that cannot be read gives one warning', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const env = { HTTP_PROXY: proxy.url, NO_PROXY: '10.0.0.0/99' };
  const { stderr } = await runScenario(async ({ http, fetch }, url) => [await http(url), await fetch(url)], {
    env,
    input: origin.http,
  });
  expect(stderr.match(/10\.0\.0\.0\/99/g)).toHaveLength(1);
});

test('no dependency loads for a request through an HTTP proxy', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const loaded = await inChild(
    async ({ http, fetch }, url) => {
      await Promise.all([http(url), fetch(url)]);
      return Object.keys(require.cache).filter((file) => file.includes('node_modules'));
    },
    { env: { HTTPS_PROXY: proxy.url }, input: origin.https },
  );
  expect(loaded).toEqual([]);
});

test('a .env file with a BOM and CRLF, as Windows saves it, routes under --env-file', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const directory = temporaryDirectory({ '.env': `\uFEFFHTTPS_PROXY=${proxy.url}\r\nNO_PROXY=.corp\r\n` });
  const flags = [`--env-file=${path.join(directory, '.env')}`];
  await inChild(({ http }, url) => http(url), { flags, input: origin.https });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('explain() gives up on a proxy function that never answers', async () => {
  const error = await inChild(({ proxywide, failure }) =>
    failure(
      proxywide.bootstrap({ proxy: () => new Promise(() => {}), timeout: 50 }).explain('https://origin.test'),
    ),
  );
  expect(error).toMatchObject({ code: 'ETIMEDOUT', target: 'origin.test:443' });
});

test('start-up loads no module of Node that the program does not', async () => {
  const app =
    'console.log(process.moduleLoadList.filter((name) => /^NativeModule (net|http|tls|child_process|.*undici)$/.test(name)))';
  const options = { cwd: temporaryDirectory({ 'app.js': app }), env: { ALL_PROXY: 'http://127.0.0.1:9' } };
  const bare = await execute(process.execPath, ['app.js'], options);
  expect(await execute(process.execPath, ['-r', REGISTER, 'app.js'], options)).toEqual({ ...bare, code: 0 });
});

test("a routed socket keeps V8's fast properties, on which the speed of every request on it rests", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const shapes = await inChild(
    async ({ http: get }, urls) => {
      const sockets = [];
      const { subscribe } = require('node:diagnostics_channel');
      subscribe('undici:client:sendHeaders', ({ socket }) => sockets.push(socket));
      subscribe('http.client.response.finish', ({ request }) => sockets.push(request.socket));
      for (const url of urls) await get(url).then(async () => (await fetch(url)).text());
      return sockets.map(new Function('socket', 'return %HasFastProperties(socket)'));
    },
    { input: [origin.http, origin.https], env: { ALL_PROXY: proxy.url }, flags: ['--allow-natives-syntax'] },
  );
  expect([shapes, origin.seen.map(proxy.carried)]).toEqual([Array(4).fill(true), Array(4).fill(true)]);
});
