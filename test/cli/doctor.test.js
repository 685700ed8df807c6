'use strict';
const { REGISTER, cli } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, closedPort, rawServer, temporaryDirectory } = require('../support/resources');
const { scripted } = require('../support/wire');

async function doctor(url, env) {
  const { code, stdout, stderr } = await cli(['doctor', '--json', url], { env });
  const { ok, steps, notes } = JSON.parse(stdout);
  expect([code, stderr]).toEqual([ok ? 0 : 1, '']);
  expect(stdout).not.toMatch(/\bada\b|hunter2|YWRhOmh1bnRlcjI/);
  return { names: steps.map(({ step }) => step).join(', '), first: steps[0], last: steps.at(-1), notes };
}

const login = 'ada:hunter2';

test.each([
  ['https', startProxy, 'proxy DNS, TCP, authentication, tunnel, TLS'],
  ['http', startProxy, 'proxy DNS, TCP, authentication'],
  ['https', startSocks, 'proxy DNS, TCP, authentication, tunnel, TLS'],
  [
    'https',
    (options) => startProxy({ ...options, tls: true }),
    'proxy DNS, TCP, proxy TLS, authentication, tunnel, TLS',
  ],
])('walks the path of an %s URL (%#)', async (scheme, start, middle) => {
  const [origin, proxy] = [await startOrigin(), await start({ login })];
  const { names, last } = await doctor(`${origin[scheme]}/?token=hunter2`, { ALL_PROXY: proxy.url });
  expect([names, last.detail]).toEqual([`settings, route, ${middle}, response`, '200 OK']);
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('prints a line for each step and each note, and no password', async () => {
  const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy({ login })];
  const env = { ALL_PROXY: proxy.url, NO_PROXY: '10.0.0.0/99' };
  const { code, stdout } = await cli(['doctor', `${origin.https}/?token=hunter2`], { env });
  expect([code, stdout.match(/^(ok|FAIL)(?= .* \d+ ms )|^note/gm).join()]).toEqual([
    1,
    'ok,ok,ok,ok,ok,ok,FAIL,note,note,note',
  ]);
  expect(stdout).toMatch(/^FAIL +TLS .*Inspection CA.*set PROXYWIDE_CA/m);
  expect(stdout).not.toMatch(/\bada\b|hunter2|YWRhOmh1bnRlcjI/);
  expect(origin.seen).toEqual([]);
});

test('lists TCP once when a 407 closes the connection', async () => {
  const challenge = '407 No\r\nProxy-Authenticate: Digest realm="a", nonce="b"\r\nConnection: close';
  const proxy = await rawServer((socket) =>
    socket.once('data', (head) =>
      socket.end(`HTTP/1.1 ${/: Digest/.test(head) ? '200 OK' : challenge}\r\nContent-Length: 0\r\n\r\n`),
    ),
  );
  const { names, last } = await doctor('http://origin.test', {
    HTTP_PROXY: `${login}@localhost:${proxy.port}`,
  });
  expect([proxy.connections, names.match(/DNS|TCP/g), last.detail]).toEqual([2, ['DNS', 'TCP'], '200 OK']);
});

test("says that a forwarded request's 403 may be the proxy's", async () => {
  const proxy = await startProxy({ check: () => ({ status: 403 }) });
  const { last } = await doctor('http://origin.test', { PROXYWIDE_PROXY: `http=${login}@${proxy.address}` });
  expect(last.detail).toMatch(/^403 Forbidden, which may be from the proxy/);
});

test('names a proxy that hangs up on a forwarded request', async () => {
  const proxy = await scripted((_, socket) => void socket.end());
  const { last } = await doctor('http://origin.test', { HTTP_PROXY: proxy.url });
  expect(last).toMatchObject({ code: 'ECONNRESET', detail: expect.stringContaining(`${proxy.url} hung up`) });
});

test("fails on the proxy's own page for a forwarded request", async () => {
  const proxy = await scripted(
    'HTTP/1.1 503 No\r\nX-Squid-Error: ERR_DNS_FAIL 0\r\nContent-Length: 0\r\n\r\n',
  );
  const { last, notes } = await doctor('http://origin.test', { HTTP_PROXY: proxy.url });
  expect(last).toMatchObject({
    step: 'response',
    ok: false,
    detail: expect.stringMatching(/503.*ERR_DNS_FAIL/),
  });
  expect(notes.join()).not.toContain('passed over');
});

test.each([
  ['HTTP_PROXY', undefined, [/^NODE_OPTIONS does not name the preload/, /^git, curl and pnpm/]],
  ['PROXYWIDE_PROXY', `-r ${REGISTER}`, [/^git, curl and pnpm/]],
  ['HTTP_PROXY', `-r ${REGISTER}`, []],
])(
  'with %s and NODE_OPTIONS=%s, says which programs would take another route',
  async (name, NODE_OPTIONS, words) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const { notes } = await doctor(origin.http, { [name]: proxy.url, NODE_OPTIONS });
    expect(notes).toEqual(words.map((each) => expect.stringMatching(each)));
  },
);

test("names the user's file as the source, and stops at one that cannot be read", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login })];
  const withFile = (text) => doctor(origin.http, { HOME: temporaryDirectory({ '.proxywiderc': text }) });
  const [good, bad] = await Promise.all([
    withFile(`PROXYWIDE_PROXY=${proxy.bare}\nPROXYWIDE_AUTH=${login}`),
    withFile('hunter2'),
  ]);
  expect(good.first.detail).toMatch(/^PROXYWIDE_PROXY in .*\.proxywiderc.*PROXYWIDE_AUTH in .*\.proxywiderc/);
  expect([good.last.ok, bad.notes]).toEqual([true, []]);
  expect(bad.last).toMatchObject({
    step: 'settings',
    ok: false,
    detail: expect.stringContaining('.proxywiderc'),
  });
});

test.each([
  ['settings', async () => `ftp://${login}@a`, /ALL_PROXY/],
  ['route', async () => 'pac+data:,(', /PAC/],
  ['TCP', async () => `${login}@127.0.0.1:${await closedPort()}`, /ALL_PROXY/],
  ['authentication', async () => `${login}@${(await startProxy({ login: 'a:b' })).address}`, /offers Basic/],
  ['tunnel', async () => (await startProxy({ check: () => ({ status: 403 }) })).url, /403.*NO_PROXY/],
  ['TLS', async () => (await startProxy()).url, /Inspection CA.*PROXYWIDE_CA, which is set/],
])('stops at %s with the cause and the setting', async (step, proxy, words) => {
  const origin = await startOrigin({ cert: 'private' });
  const { last } = await doctor(origin.https, {
    ALL_PROXY: await proxy(),
    PROXYWIDE_CA: certificatePath('chain/root'),
  });
  expect(last).toMatchObject({ step, ok: false, detail: expect.stringMatching(words) });
  expect(origin.seen).toEqual([]);
});

test('gives the remedies for a server that needs legacy renegotiation', async () => {
  // A TLS 1.2 ServerHello with no extensions, and so without renegotiation_info.
  const body = Buffer.concat([Buffer.from([3, 3]), Buffer.alloc(32, 7), Buffer.from([0, 0xc0, 0x2f, 0])]);
  const hello = Buffer.concat([Buffer.from([0x16, 3, 3, 0, body.length + 4, 2, 0, 0, body.length]), body]);
  const server = await rawServer((socket) => socket.once('data', () => socket.write(hello)));
  const { last } = await doctor(`https://origin.test:${server.port}`, {
    HTTPS_PROXY: (await startProxy()).url,
  });
  expect(last).toMatchObject({
    step: 'TLS',
    detail: expect.stringMatching(/administrator.*secureOptions.*OPENSSL_CONF/),
  });
});

test('names the proxy whose tunnel answers the handshake with a page', async () => {
  const proxy = await rawServer((socket) =>
    socket.once('data', () =>
      socket.once('data', () => socket.end('<html>Blocked</html>')).write('HTTP/1.1 200 OK\r\n\r\n'),
    ),
  );
  const { last } = await doctor('https://origin.test', { HTTPS_PROXY: proxy.address });
  expect(last.detail).toMatch(new RegExp(`${proxy.address} is not TLS.*block or sign-in page`));
});
