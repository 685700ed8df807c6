'use strict';
// These only ask the router, so they may name any address.
const fc = require('../support/fast-check');
const { decisionFor } = require('../../src/routing/explain');
const { nodesGlobal } = require('../../src/common/lazy');
const { RUNNING } = require('../../src/common/patch');
const { Router, routerFor } = require('../../src/routing/router');
const { targetOfUrl } = require('../../src/routing/target');
const { Config } = require('../../src/settings/config');
const { GLOBAL_AGENT } = require('../../src/settings/variables');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { listen, onClose } = require('../support/resources');

const original = process.env;
function routerWith(env, options) {
  onClose(() => (process.env = original));
  process.env = { HOME: original.HOME, USERPROFILE: original.HOME, ...env };
  return new Router(new Config(options));
}

const [HTTP, HTTPS] = ['http://x.example', 'https://x.example'].map((url) => targetOfUrl(new URL(url)));

/** The proxy that a target gets, and the password and headers that this proxy may be sent. */
async function sentTo(router, target = HTTPS) {
  const routing = router.routingFor(target);
  const [[proxy]] = (await decisionFor(router, target, routing)).routes;
  const config = router.settingsOf(routing);
  return [proxy?.label, config.auth(proxy)?.login.password(), config.headerLines(proxy)];
}

describe('a Config', () => {
  test('stays as it was, and the router makes another only when a setting changes', () => {
    const router = routerWith({ HTTPS_PROXY: 'a:1', PROXYWIDE_TIMEOUT: '1' });
    const first = router.settings;
    process.env.UNRELATED = '1';
    expect(router.settings).toBe(first);
    Object.assign(process.env, { HTTPS_PROXY: 'b:2', PROXYWIDE_TIMEOUT: '2' });
    const seen = [first, router.settings].map((config) => [config.proxyFor('https').value, config.timeout()]);
    expect(seen).toEqual([
      ['a:1', 1],
      ['b:2', 2],
    ]);
    expect(Object.isFrozen(first)).toBe(true);
  });

  test('is held by a request, whose login is renewed only while its proxy stays', () => {
    const router = routerWith({ HTTPS_PROXY: 'a:1', PROXYWIDE_AUTH: 'ada:old' });
    const passwordOf = (routing) => router.settingsOf(routing).auth().login.password();
    const first = router.routingFor(HTTPS);
    process.env.PROXYWIDE_AUTH = 'ada:new';
    expect(passwordOf(first)).toBe('new');
    const second = router.routingFor(HTTPS);
    Object.assign(process.env, { HTTPS_PROXY: 'b:2', PROXYWIDE_AUTH: 'bob:other' });
    expect(passwordOf(second)).toBe('new');
    const third = router.routingFor(HTTPS);
    router.configure({ auth: 'eve:option' });
    expect(passwordOf(third)).toBe('other');
  });

  test.each([
    ['HTTP_PROXY', 'b:2', false],
    ['PROXYWIDE_AUTH', 'ada:x', false],
    ['PROXYWIDE_HEADERS', 'A: 1', false],
    ['PROXYWIDE_TUNNEL', 'always', false],
    ['PROXYWIDE_CA', 'system', false],
    ['PROXYWIDE_TIMEOUT', '5', true],
    ['HTTPS_PROXY', 'b:2', true],
    ['NO_PROXY', 'other.example', true],
  ])('with %s=%s keeps the pools of plain HTTP: %s', (name, value, keeps) => {
    const router = routerWith({ HTTP_PROXY: 'a:1' });
    const { key } = router.routingFor(HTTP);
    process.env[name] = value;
    // Trust bears only on new connections, so it is a dial that reads it.
    if (name === 'PROXYWIDE_CA') router.settingsOf(router.routingFor(HTTP));
    expect(router.routingFor(HTTP).key === key).toBe(keeps);
  });

  test('does not see what the program later does to the objects that it gave', async () => {
    const options = { proxy: 'a:1', auth: { username: 'ada', password: 'x' }, proxyHeaders: { A: '1' } };
    const router = routerWith({}, options);
    options.auth.password = options.proxyHeaders.A = 'changed';
    expect(await sentTo(router)).toEqual(['http://a:1', 'x', 'A: 1\r\n']);
  });
});

describe("the environment's login and headers", () => {
  const secrets = { PROXYWIDE_AUTH: 'ada:x', PROXYWIDE_HEADERS: 'A: 1' };

  test.each([
    [{ HTTPS_PROXY: 'a:1' }, { proxy: 'b:2' }, false],
    [{ HTTP_PROXY: 'b:1' }, { httpsProxy: 'b:2' }, false],
    [{ HTTPS_PROXY: 'a:1' }, { proxy: () => 'b:2' }, false],
    [{ PROXYWIDE_PROXY: 'system' }, { proxy: 'b:2' }, false],
    [{}, { proxy: 'b:2' }, true],
    [{ PROXYWIDE_PROXY: 'npm', npm_config_proxy: 'b:2' }, { proxy: 'b:2' }, true],
    [{ PROXYWIDE_PROXY: 'direct' }, { proxy: 'b:2' }, true],
    [{ HTTP_PROXY: 'a:1, http://B:2/' }, { proxy: 'b:2' }, true],
    [{ HTTPS_PROXY: 'b:2' }, { proxy: () => 'b:2' }, true],
    [{ PROXYWIDE_PROXY: 'https=b:2' }, {}, true],
  ])('under %j and the options %p go to the proxy: %s', async (env, options, go) => {
    const sent = await sentTo(routerWith({ ...env, ...secrets }, options));
    expect(sent).toEqual(['http://b:2', ...(go ? ['x', 'A: 1\r\n'] : [undefined, ''])]);
  });

  test("go to what the environment's script names, and a 407 from another proxy says why not", async () => {
    const origin = await startOrigin();
    const [company, other] = [await startProxy({ login: 'ada:x' }), await startProxy({ login: 'ada:x' })];
    const PROXYWIDE_PROXY = `pac+data:,function FindProxyForURL() { return "PROXY ${company.address}" }`;
    const [served, refused] = await inChild(
      async ({ proxywide, http, failure }, { url, proxy }) => {
        const first = await http(url);
        proxywide.bootstrap({ proxy });
        return [first, await failure(http(url))];
      },
      { env: { PROXYWIDE_PROXY, ...secrets }, input: { url: origin.https, proxy: other.address } },
    );
    expect(served.status).toBe(200);
    expect(refused.message).toMatch(/PROXYWIDE_AUTH was kept back.*PROXYWIDE_PROXY.*option "auth"/);
    expect(other.seen.map(({ headers }) => [headers['proxy-authorization'], headers.a])).toEqual([
      [undefined, undefined],
    ]);
  });

  test('a discovered proxy gets no headers', () => {
    const router = routerWith({ HTTPS_PROXY: 'a:1', ...secrets });
    const [[proxy]] = router.routingFor(HTTPS).routes;
    const lines = [false, true].map((isDiscovered) =>
      router.settings.headerLines({ ...proxy, isDiscovered }),
    );
    expect(lines).toEqual(['A: 1\r\n', '']);
  });
});

describe('configure()', () => {
  test('can be undone in any order, and twice', () => {
    const value = fc.option(fc.integer({ min: 1, max: 9 }), { nil: undefined });
    const changes = fc.record(
      { timeout: value, noProxy: value.map((n) => n && `h${n}`) },
      { requiredKeys: [] },
    );
    fc.assert(
      fc.property(fc.array(fc.oneof(changes, fc.nat(5)), { maxLength: 20 }), (steps) => {
        const router = new Router(new Config({ timeout: 10 }));
        const calls = [];
        for (const step of steps) {
          if (typeof step === 'object') calls.push({ step, undo: router.configure(step) });
          else if (calls[step]) Object.assign(calls[step], { step: {} }).undo();
          expect({ ...router.options }).toEqual(
            Object.assign({ timeout: 10 }, ...calls.map((call) => call.step)),
          );
        }
      }),
    );
  });

  test("a library's stop() brings back the proxy that the parent handed down", async () => {
    const routes = await inChild(
      async ({ proxywide }) => {
        const routeNow = async () => (await proxywide.explain('https://a.test')).routes[0];
        const handle = proxywide.bootstrap({ proxy: 'library:2' });
        const during = await routeNow();
        handle.stop();
        return [during, await routeNow()];
      },
      { env: { PROXYWIDE_INHERITED: JSON.stringify({ proxy: 'parent:1' }) } },
    );
    expect(routes).toEqual(['http://library:2', 'http://parent:1']);
  });

  test('a checkpoint does not bring back what has been undone since', () => {
    const router = routerWith({}, { timeout: 1 });
    const undo = router.configure({ timeout: 2, noProxy: 'a' });
    const restore = router.checkpoint();
    router.configure({ timeout: 3, tunnel: 'always' });
    undo();
    restore();
    expect({ ...router.options }).toEqual({ timeout: 1 });
  });

  test('keeps nothing of a call that is undone, even while its undo is held', async () => {
    require('node:v8').setFlagsFromString('--expose-gc');
    const router = routerWith({}, { proxy: 'a:1' });
    const calls = [1, 2, 3].map(() => {
      const auth = () => 'ada:x';
      const undo = router.configure({ auth });
      router.settingsOf(router.routingFor(HTTPS)).auth();
      return { auth: new WeakRef(auth), undo };
    });
    for (const at of [1, 2, 0]) calls[at].undo();
    await new Promise(setImmediate);
    require('node:vm').runInNewContext('gc')();
    const kept = calls.map(({ auth }) => auth.deref() !== undefined);
    expect(kept).toEqual([false, false, false]);
  });
});

describe('routerFor()', () => {
  /** Does what `bootstrap()` and `stop()` do, with no patch. */
  const setRunningRouter = (router) => {
    if (router) nodesGlobal[RUNNING] = { router: () => router };
    else delete nodesGlobal[RUNNING];
  };

  test.each([[{}], [{ timeout: 5 }]])('with %j follows whichever router is running', async (options) => {
    const running = routerWith({}, { proxy: 'a:1', auth: 'ada:x' });
    const client = routerFor(options);
    onClose(() => setRunningRouter(undefined));
    const seen = [await sentTo(client)];
    setRunningRouter(running);
    seen.push(await sentTo(client));
    running.configure({ proxy: 'b:2' });
    seen.push(await sentTo(client), await sentTo(routerFor({ proxy: 'c:3' })));
    setRunningRouter(undefined);
    seen.push(await sentTo(client));
    expect(seen.map(([proxy, password]) => `${proxy} ${password}`)).toEqual([
      ...[
        'undefined undefined',
        'http://a:1 x',
        'http://b:2 x',
        'http://c:3 undefined',
        'undefined undefined',
      ],
    ]);
  });

  test("does not take over global-agent's wish to spare agents", () => {
    const spares = { namespace: 'GLOBAL_AGENT_', assigned: new Map(), sparesOwnAgents: true };
    const running = routerWith({}, { [GLOBAL_AGENT]: spares });
    onClose(() => setRunningRouter(undefined));
    setRunningRouter(running);
    expect([running.sparesOwnAgents, routerFor({}).sparesOwnAgents]).toEqual([true, false]);
  });

  test('follows the bootstrap() of another copy of the package', async () => {
    const running = routerWith({}, { proxy: 'a:1' });
    onClose(() => setRunningRouter(undefined));
    setRunningRouter(running);
    let other;
    jest.isolateModules(() => (other = require('../../src/routing/router')));
    expect(await sentTo(other.routerFor({}))).toEqual(['http://a:1', undefined, '']);
  });

  test('gives one router for equal options, and for no others', () => {
    const make = (password = 'x', more = {}) =>
      routerFor({ proxy: new URL('http://a:1'), auth: { username: 'ada', password }, ...more });
    const secureContext = () => ({ proxyTls: { secureContext: require('node:tls').createSecureContext() } });
    expect(make()).toBe(make());
    const others = [make(), make('y'), make('x', secureContext()), make('x', secureContext())];
    others.push(...['a:1', 'b:2'].map((answer) => make('x', { proxy: () => answer })));
    expect(new Set(others).size).toBe(6);
  });
});

test('an agent, a dispatcher and connect() with no proxy of their own take that of bootstrap()', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  await inChild(
    async ({ proxywide, http, fetch }, { url, port, proxy }) => {
      const agent = proxywide.createAgent({ keepAlive: false });
      proxywide.bootstrap({ proxy, auth: 'ada:x' });
      await http(url, { agent });
      await fetch(url, { dispatcher: proxywide.createDispatcher({ connections: 4 }) });
      (await proxywide.connect({ host: 'origin.test', port, timeout: 5000 })).destroy();
    },
    { preload: false, input: { url: origin.https, port: origin.tcp.port, proxy: proxy.address } },
  );
  expect(origin.seen.slice(0, 2).map(proxy.carried)).toEqual([true, true]);
  expect(proxy.seen.at(-1).url).toBe(`origin.test:${origin.tcp.port}`);
});

test('a PAC script is fetched once for ten calls of connect(), whatever other variable changes', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  let fetched = 0;
  const script = `function FindProxyForURL() { return "PROXY ${proxy.address}" }`;
  const { port } = await listen(
    require('node:http').createServer((_, response) => response.end(script, () => fetched++)),
  );
  await inChild(
    async ({ proxywide }, options) => {
      for (let turn = 1; turn <= 10; turn++) {
        Object.assign(process.env, { PROXYWIDE_AUTH: `ada:${turn}`, NO_PROXY: `host${turn}` });
        (await proxywide.connect({ ...options })).destroy();
      }
    },
    {
      preload: false,
      input: { host: 'origin.test', port: origin.tcp.port, proxy: `pac+http://127.0.0.1:${port}/` },
    },
  );
  expect([fetched, proxy.seen.length]).toEqual([1, 10]);
});

test.each([
  [{ timeout: -1 }, {}, 'timeout'],
  [{ httpsProxy: 'ftp://a' }, {}, 'httpsProxy'],
  [{}, { PROXYWIDE_CA: '/no/such.pem' }, 'ca'],
  [{}, { PROXYWIDE_HEADERS: 'x' }, 'proxyHeaders'],
  [{}, { PROXYWIDE_AUTH: 'x' }, 'auth'],
  [{}, { PROXYWIDE_LOCKOUT_GUARD: 'x' }, 'lockoutGuard'],
])('the error for %j and %j names the option %s', (options, env, setting) => {
  expect(() => {
    const { settings } = routerWith(env, options);
    return [settings.certificates(), settings.headerLines(), settings.auth(), settings.get('lockoutGuard')];
  }).toThrow(expect.objectContaining({ code: 'ERR_PROXY_CONFIG', setting }));
});
