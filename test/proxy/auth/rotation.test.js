'use strict';
// A login that comes from the program's function or from a file, and changes while the program runs.
const fs = require('node:fs');
const http = require('node:http');
const net = require('node:net');
const { inChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { basic, startProxy, startSocks } = require('../../support/proxy');
const { closedPort, listen, rawServer, temporaryDirectory } = require('../../support/resources');

const withoutLogin = ({ url }) => url.replace(/\/\/.*@/, '//');
const ROUTES = [
  ['CONNECT', startProxy, 'https'],
  ['a forwarded request', startProxy, 'http'],
  ['SOCKS5', startSocks, 'https'],
];

describe.each(ROUTES)('by %s', (_, start, scheme) => {
  async function run(scenario, input, login = 'ada:new') {
    const [origin, proxy] = [await startOrigin(), await start({ login })];
    const env = { PROXYWIDE_PROXY: withoutLogin(proxy) };
    return inChild(scenario, { env, input: { url: origin[scheme], ...input } });
  }

  test('a function that caches is told of a refusal once, and no request is lost', async () => {
    const result = await run(async ({ proxywide, http }, { url }) => {
      const [store, told] = [['ada:old', 'ada:new'], []];
      let cached;
      proxywide.bootstrap({
        auth({ rejected }) {
          if (rejected || !cached) [cached] = [store.shift(), told.push(rejected === true)];
          return cached;
        },
      });
      const get = () => http(url, { agent: false });
      const replies = [...(await Promise.all([get(), get(), get()])), await get()];
      return [replies.map(({ status }) => status), told];
    });
    expect(result).toEqual([Array(4).fill(200), [false, true]]);
  });

  test('a function may go back to a password that was refused before', async () => {
    const [origin, before, after] = [
      await startOrigin(),
      await start({ login: 'ada:a' }),
      await start({ login: 'ada:b' }),
    ];
    // One address, behind which the two proxies take turns.
    let current;
    const front = await rawServer((socket) => {
      const onward = net.connect(new URL(current.url).port, '127.0.0.1').on('error', () => socket.destroy());
      socket.pipe(onward).pipe(socket);
    });
    const turn = await listen(
      http.createServer((request, response) => {
        current = request.url === '/a' ? before : after;
        response.end(`ada:${request.url.slice(1)}`);
      }),
    );
    const statuses = await inChild(
      async ({ proxywide, http }, { url, turn }) => {
        const statuses = [];
        let stored, cached;
        proxywide.bootstrap({ auth: ({ rejected }) => (cached = rejected || !cached ? stored : cached) });
        for (const name of ['a', 'b', 'a']) {
          stored = await (await fetch(`${turn}/${name}`)).text();
          statuses.push((await http(url, { agent: false })).status);
        }
        return statuses;
      },
      {
        env: { PROXYWIDE_PROXY: `${new URL(before.url).protocol}//${front.address}` },
        input: { url: origin[scheme], turn: `http://${turn.address}` },
      },
    );
    expect(statuses).toEqual([200, 200, 200]);
  });

  test('five requests share one prompt, which may take longer than the time limit', async () => {
    const result = await run(async ({ proxywide, http, sleep }, { url }) => {
      let [prompts, typed] = [0];
      const prompt = () => (prompts++, sleep(1500).then(() => 'ada:new'));
      proxywide.bootstrap({ timeout: 1000, auth: async () => (typed ??= await prompt()) });
      const replies = await Promise.all(Array.from({ length: 5 }, () => http(url)));
      return [replies.map(({ status }) => status), prompts];
    });
    expect(result).toEqual([Array(5).fill(200), 1]);
  });

  test('a function that gives nothing, never answers, or needs its own login is named in the error', async () => {
    const errors = await run(async ({ proxywide, http, failure }, { url }) => {
      const found = [];
      let inner;
      for (const options of [
        { auth: () => undefined },
        { auth: () => http(url).catch((error) => void (inner = error)) },
        { auth: () => new Promise(() => {}), timeout: 200 },
      ]) {
        proxywide.bootstrap(options);
        found.push(await failure(http(url)));
      }
      return [...found, { code: inner.code, message: inner.message }];
    });
    expect(errors.map(({ code }) => code)).toEqual([
      'ERR_PROXY_AUTH',
      'ERR_PROXY_AUTH',
      'ETIMEDOUT',
      'ERR_PROXY_AUTH',
    ]);
    for (const { message } of errors)
      expect(message).toMatch(/^(?!.*PROXYWIDE_AUTH).*function in option "auth"/);
    expect(errors[3].message).toContain('has made this request itself');
  });

  test('a function may renew its login through the proxy while the old one holds', async () => {
    const status = await run(async ({ proxywide, http }, { url }) => {
      let calls = 0;
      const get = () => http(url, { agent: false });
      proxywide.bootstrap({ auth: async () => (++calls === 2 && (await get()), 'ada:new') });
      return (await get().then(get)).status;
    });
    expect(status).toBe(200);
  });

  test('a file is read again after a refusal', async () => {
    const file = `${temporaryDirectory({ secret: 'ada:old\n' })}/secret`;
    const result = await run(
      async ({ http }, { url, file }) => {
        process.env.PROXYWIDE_AUTH_FILE = file;
        const { setting, message } = await http(url).catch((error) => error);
        require('node:fs').writeFileSync(file, 'ada:new\n');
        return [setting, message.includes('ada:old'), (await http(url)).status];
      },
      { file },
    );
    expect(result).toEqual(['authFile', false, 200]);
  });
});

test('a slow function does not make its proxy look down', async () => {
  const [origin, proxy, spare] = [
    await startOrigin(),
    await startSocks({ login: 'ada:x' }),
    await startSocks(),
  ];
  await inChild(
    ({ proxywide, http, sleep }, { url, proxy }) =>
      proxywide.bootstrap({ proxy, timeout: 1000, auth: () => sleep(1200).then(() => 'ada:x') }) && http(url),
    { input: { url: origin.https, proxy: `${withoutLogin(proxy)}, ${spare.url}` } },
  );
  expect([origin.seen.map(proxy.carried), spare.seen]).toEqual([[true], []]);
});

test.each([
  ['a final newline', 'ada:é x\n'],
  ["CRLF after the space that cmd's echo leaves", 'ada:é x \r\n\r\n'],
  ['a BOM', '\uFEFFada:é x'],
  ['UTF-16', Buffer.from('\uFEFFada:é x \r\n', 'utf16le')],
])('a login file with %s is read', async (_, secret) => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:é x' })];
  const env = { HTTPS_PROXY: proxy.bare, PROXYWIDE_AUTH_FILE: `${temporaryDirectory({ secret })}/secret` };
  expect(await inChild(({ fetch }, url) => fetch(url), { env, input: origin.https })).toMatchObject({
    status: 200,
  });
});

test.each([
  ['is missing', undefined, /ENOENT/],
  ['holds no login', 'hunter2', /user:password/],
  ['is too large', 'ada:hunter2'.repeat(7000), /64 KiB/],
])('the error for a login file that %s names it', async (_, secret, cause) => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const file = `${temporaryDirectory()}/secret`;
  if (secret) fs.writeFileSync(file, secret);
  const env = { HTTPS_PROXY: proxy.bare, PROXYWIDE_AUTH_FILE: file };
  const error = await inChild(({ http, failure }, url) => failure(http(url)), { env, input: origin.https });
  expect(error).toMatchObject({ code: 'ERR_PROXY_CONFIG', message: expect.stringContaining(file) });
  expect(error.message).toMatch(cause);
  expect(error.inspected).not.toContain('hunter2');
});

test("a child in another folder gets the file, and a tenant's proxy does not get its login", async () => {
  const [origin, proxy, tenants] = [
    await startOrigin(),
    await startProxy({ login: 'ada:x' }),
    await startProxy({ login: 'b:y' }),
  ];
  const codes = await inChild(
    async ({ proxywide, http, fetch, failure }, { url, tenant }) => {
      const undo = proxywide.bootstrap().configure({ authFile: 'secret' });
      const script = `require('node:https').get('${url}', (response) => response.resume())`;
      await require('node:util').promisify(require('node:child_process').execFile)('node', ['-e', script], {
        cwd: '/',
      });
      undo();
      process.env.PROXYWIDE_AUTH_FILE = 'secret';
      return [
        (await failure(http(url, { agent: proxywide.createAgent({ proxy: tenant }) }))).code,
        (await failure(fetch(url, { dispatcher: proxywide.createDispatcher({ proxy: tenant }) }))).code,
      ];
    },
    {
      cwd: temporaryDirectory({ secret: 'ada:x' }),
      env: { HTTPS_PROXY: proxy.bare },
      input: { url: origin.https, tenant: tenants.bare },
    },
  );
  expect([codes, origin.seen.map(proxy.carried)]).toEqual([Array(2).fill('ERR_PROXY_AUTH'), [true]]);
  expect(tenants.seen.map(({ headers }) => headers['proxy-authorization'])).not.toContain(basic('ada:x'));
});

test('error.setting names the option that would mend each kind of failure', async () => {
  const [origin, untrusted] = [await startOrigin(), await startOrigin({ cert: 'private' })];
  const [open, locked] = [await startProxy(), await startProxy({ login: 'ada:x' })];
  const [refusing, silent] = [
    await startProxy({ check: () => ({ status: 403 }) }),
    await startProxy({ delay: () => 5000 }),
  ];
  const cases = {
    auth: [{ PROXYWIDE_PROXY: locked.bare }],
    noProxy: [{ PROXYWIDE_PROXY: refusing.url }],
    timeout: [{ PROXYWIDE_PROXY: silent.url, PROXYWIDE_TIMEOUT: '100' }],
    proxy: [{ HTTPS_PROXY: `http://127.0.0.1:${await closedPort()}` }],
    proxyHeaders: [{ PROXYWIDE_PROXY: open.url, PROXYWIDE_HEADERS: 'no header' }],
    ca: [{ PROXYWIDE_PROXY: open.url }, untrusted.https],
  };
  for (const [setting, [env, input = origin.https]] of Object.entries(cases))
    expect(await inChild(({ http }, url) => http(url).catch((error) => error.setting), { env, input })).toBe(
      setting,
    );
});
