'use strict';
// deny, the entries after a script, headers from a function, and CONNECT for plain HTTP.
const http = require('node:http');
const { cli, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { closedPort, listen, temporaryDirectory } = require('../support/resources');

const everyWay = ({ clients, failure }, urls) =>
  Promise.all(
    Object.values(clients).flatMap((get) =>
      urls.map((url) => failure(get(url)).then(({ unexpected, code }) => unexpected?.status ?? code)),
    ),
  );

test.each([
  ['a variable', { ALL_PROXY: 'deny' }, undefined],
  ['a function', {}, "{ proxy: () => 'deny' }"],
])('deny from %s fails all but the hosts in no_proxy', async (_, env, options) => {
  const [denied, allowed] = [
    await startOrigin({ name: 'localhost' }),
    await startOrigin({ name: 'localhost' }),
  ];
  const start = `${temporaryDirectory({ 'a.js': `require('${require.resolve('../..')}').bootstrap(${options})` })}/a.js`;
  const NO_PROXY = `<-loopback>,localhost:${allowed.ports.http}`;
  const input = [denied.http, denied.https, allowed.http];
  expect(await inChild(everyWay, { env: { ...env, NO_PROXY }, flags: ['-r', start], input })).toEqual(
    Array(2).fill(['ERR_PROXY_DENIED', 'ERR_PROXY_DENIED', 200]).flat(),
  );
  expect(denied.seen).toEqual([]);
});

test('deny shows in explain, and holds for a tool under run and a child with its own environment', async () => {
  const env = { PROXYWIDE_PROXY: 'deny' };
  expect((await cli(['explain', 'https://origin.test'], { env })).stdout).toMatch(
    /ERR_PROXY_DENIED.*says deny/,
  );
  expect((await cli(['run', '--', 'curl', '-sS', 'https://origin.test'], { env })).stderr).toContain('403');
  const inGrandchild = () => {
    const code = "require('.').explain('https://origin.test').catch((error) => console.log(error.code))";
    return String(require('node:child_process').execFileSync(process.execPath, ['-e', code], { env: {} }));
  };
  expect(await inChild(inGrandchild, { env })).toBe('ERR_PROXY_DENIED\n');
});

describe('the entries after a script', () => {
  /** A script's server. `/next` moves it on to its next answer, of which `undefined` is a 503. */
  async function startPacServer(...answers) {
    const server = http.createServer(({ url }, response) => {
      if (url === '/next') answers.shift();
      response
        .writeHead(answers[0] ? 200 : 503, { 'cache-control': 'max-age=1', connection: 'close' })
        .end(answers[0]);
    });
    return `http://${(await listen(server)).address}`;
  }
  const script = (body) => `function FindProxyForURL() { ${body} }`;

  test('serve while it cannot be fetched, and the script again when it can', async () => {
    const [origin, named, spare] = [await startOrigin(), await startProxy(), await startProxy()];
    const server = await startPacServer(undefined, script(`return "PROXY ${named.address}"`), undefined);
    const { stderr } = await runScenario(
      async ({ http, sleep, proxywide }, { url, server, proxies }) => {
        for (const proxy of proxies) {
          while ((await proxywide.explain(url)).routes[0] !== proxy) await sleep(100);
          await http(url);
          await http(`${server}/next`);
        }
      },
      {
        env: { PROXYWIDE_PROXY: `pac+${server}/proxy.pac, ${spare.address}` },
        input: { url: origin.https, server, proxies: [spare.url, named.url, spare.url] },
      },
    );
    expect(origin.seen.map(named.carried)).toEqual([false, true, false]);
    expect(stderr.match(/WARN_\w+/g)).toEqual(['WARN_PROXY_PAC']);
  });

  test.each([
    ['has a syntax error', 'function ('],
    ['throws', script('throw new Error("no")')],
  ])('do not serve if it %s', async (_, text) => {
    const [origin, spare] = [await startOrigin(), await startProxy()];
    const env = { PROXYWIDE_PROXY: `pac+${await startPacServer(text)}/proxy.pac, ${spare.address}` };
    expect(await inChild(everyWay, { env, input: [origin.https] })).toEqual(Array(2).fill('ERR_PROXY_PAC'));
  });

  test('serve for a missing file, but not if a relative path only leads to another folder', async () => {
    const routeBy = (script, cwd) =>
      inChild(
        ({ proxywide }) =>
          proxywide.explain('https://origin.test').then(
            ({ routes }) => routes[0],
            ({ code }) => code,
          ),
        { env: { PROXYWIDE_PROXY: `pac+${script}, direct` }, cwd },
      );
    const folder = temporaryDirectory({ 'a.pac': script('return "PROXY a:1"') });
    expect(await routeBy('./a.pac', folder)).toBe('http://a:1');
    expect(await routeBy('./a.pac', '/')).toBe('ERR_PROXY_CONFIG');
    expect(await routeBy(`${folder}/missing.pac`, '/')).toBe('direct');
  });

  test.each([
    ['a script that is down', (down) => `ProxyType=2\nProxy Config Script=${down}`, 'http://b:3128'],
    ['a discovered script that is not found', () => 'ProxyType=3', 'http://b:3128'],
    ['no proxy', () => 'ProxyType=0', 'direct'],
  ])('follow system settings with %s only if a script is missing', async (_, lines, route) => {
    const kioslaverc = `[Proxy Settings]\n${lines(`http://127.0.0.1:${await closedPort()}/a.pac`)}\n`;
    const desktop = { XDG_CURRENT_DESKTOP: 'KDE', XDG_CONFIG_HOME: temporaryDirectory({ kioslaverc }) };
    const env = { PROXYWIDE_PROXY: 'system, b:3128', ...desktop };
    const { routes } = await inChild(({ proxywide }) => proxywide.explain('https://origin.test'), { env });
    expect(routes).toEqual([route]);
  });
});

describe('a proxyHeaders function', () => {
  test('is asked for each CONNECT and each forwarded request, and the origin sees none of it', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await inChild(
      async ({ proxywide, http, sleep }, urls) => {
        let count = 0;
        const proxyHeaders = ({ proxy, target }) =>
          sleep(1).then(() => ({ 'Proxy-Tag': `${++count} ${proxy} ${target}` }));
        proxywide.bootstrap({ proxyHeaders });
        for (const url of urls) await http(url);
      },
      { env: { PROXYWIDE_PROXY: proxy.url }, input: [origin.https, origin.http, origin.http] },
    );
    const { http, https } = origin.ports;
    expect(proxy.seen.map(({ headers }) => headers['proxy-tag'])).toEqual(
      [https, http, http].map((port, at) => `${at + 1} ${proxy.url} origin.test:${port}`),
    );
    expect(JSON.stringify(origin.seen)).not.toContain('proxy-tag');
  });

  test('may return a Headers', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await inChild(
      ({ proxywide, http }, url) =>
        proxywide.bootstrap({ proxyHeaders: () => new Headers({ a: 'b' }) }) && http(url),
      { env: { HTTPS_PROXY: proxy.url }, input: origin.https },
    );
    expect(proxy.seen).toMatchObject([{ headers: { a: 'b' } }]);
  });

  test.each([
    ['throws', "() => { throw new Error('no') }"],
    ['gives a line break', "() => ({ a: 'b\\r\\nc: d' })"],
    ['makes a request through the proxy', "async () => fetch('https://origin.test')"],
  ])('that %s fails that request, and sends nothing', async (_, text) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const errors = await inChild(
      ({ proxywide, http }, { urls, text }) => {
        proxywide.bootstrap({ proxyHeaders: (0, eval)(text) });
        return Promise.all(urls.map((url) => http(url).catch(({ code, setting }) => [code, setting])));
      },
      {
        env: { PROXYWIDE_PROXY: `${proxy.url}, direct` },
        input: { urls: [origin.http, origin.https], text },
      },
    );
    expect([errors, proxy.seen, origin.seen]).toEqual([
      Array(2).fill(['ERR_PROXY_CONFIG', 'proxyHeaders']),
      [],
      [],
    ]);
  });
});

test('PROXYWIDE_TUNNEL=always gets plain HTTP through a proxy that allows only CONNECT', async () => {
  const check = ({ method }) => (method === 'CONNECT' ? undefined : { status: 405 });
  const [origin, proxy] = [await startOrigin(), await startProxy({ check, login: 'ada:x' })];
  const env = { HTTP_PROXY: proxy.url };
  expect(await inChild(everyWay, { env, input: [origin.http] })).toEqual([405, 405]);
  env.PROXYWIDE_TUNNEL = 'always';
  expect(await inChild(everyWay, { env, input: [origin.http] })).toEqual([200, 200]);
  expect(await cli(['run', '--', 'curl', '-sf', origin.http], { env })).toMatchObject({ code: 0 });
  expect(origin.seen.map((entry) => [proxy.carried(entry), entry.path])).toEqual(Array(3).fill([true, '/']));
  expect(JSON.stringify(origin.seen)).not.toContain('proxy-authorization');
  expect((await cli(['explain', origin.http], { env })).stdout).toContain('by CONNECT');
  env.PROXYWIDE_TUNNEL = 'maybe';
  expect(await inChild(everyWay, { env, input: [origin.http] })).toEqual(Array(2).fill('ERR_PROXY_CONFIG'));
});

test.each(['http', 'fetch'])(
  'PROXYWIDE_TUNNEL applies from the next request of %s, and keeps its connection after that',
  async (client) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await inChild(
      async ({ clients, sleep }, { client, url }) => {
        for (const mode of ['auto', 'auto', 'always', 'always', 'auto']) {
          process.env.PROXYWIDE_TUNNEL = mode;
          await clients[client](url).then(() => sleep(5));
        }
      },
      { env: { HTTP_PROXY: proxy.url }, input: { client, url: origin.http } },
    );
    expect([proxy.seen.map(({ method }) => method), proxy.connections]).toEqual([
      ['GET', 'GET', 'CONNECT', 'GET'],
      3,
    ]);
  },
);
