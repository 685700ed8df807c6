'use strict';
const fs = require('node:fs');
const { packagesPath } = require('../../scripts/interop/install');
const { execute, inChild } = require('../support/child');
const { startKdc } = require('../support/kdc');
const { startOrigin } = require('../support/origin');
const { startGssapiSocks } = require('../support/real-proxies');
const { keepOpen, until } = require('../support/resources');

const LOGGED_IN = 'ada@CORP.TEST rcmd/localhost@CORP.TEST';

let kdc, close;
beforeAll(async () => ((kdc = await startKdc()), (close = keepOpen())));
afterAll(() => close());

const envFor = (proxy) => ({
  ...kdc.env,
  ALL_PROXY: proxy.url,
  NODE_PATH: `${packagesPath('kerberos')}/node_modules`,
});
const failing = ({ fetch, failure }, url) => failure(fetch(url));

test.each([
  ['lenient', []],
  ['strict', []],
  ['nec', ['--socks5-gssapi-nec']],
])(
  'curl logs in to the %s server',
  async (form, flags) => {
    const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc, { form })];
    // curl 7.88 forgets that it offered GSSAPI unless the answer is there at its first look. So it shares a core with
    // the server, and runs only when that has nothing to do.
    const core = /^Cpus_allowed_list:\s*(\d+)/m.exec(fs.readFileSync('/proc/self/status', 'utf8'))[1];
    await execute('taskset', ['-pc', core, proxy.pid]);
    const curl = ['curl', '-sv', '--socks5-gssapi', ...flags, '-x', proxy.url, origin.http];
    const run = () => execute('taskset', ['-c', core, 'chrt', '--idle', '0', ...curl], { env: kdc.env });
    // It also gives up after a login that has worked ("Undocumented SOCKS5 mode"), so its own account of that is the proof.
    await until(async () => (await run()).stderr.includes('without GSS-API data protection granted'), 60_000);
    expect(proxy.log()).toContain(LOGGED_IN);
  },
  90_000,
);

test.each([
  ['lenient', ['no method']],
  ['nec', ['no method', 'bad level']],
])(
  'the %s server is offered GSSAPI once it has refused all else, and at once from then on',
  async (form, first) => {
    const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc, { form })];
    await inChild(
      async ({ http, fetch }, urls) => {
        for (const url of urls) await http(url).then(() => fetch(url));
      },
      { env: envFor(proxy), input: [origin.http, origin.https] },
    );
    expect(proxy.log()).toEqual([...first, ...Array(4).fill(LOGGED_IN)]);
    expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
  },
);

test('the strict server wants a level that the kerberos package cannot wrap, and the error says so', async () => {
  const env = envFor(await startGssapiSocks(kdc, { form: 'strict' }));
  expect(await inChild(failing, { env, input: 'https://origin.test' })).toMatchObject({
    code: 'ERR_PROXY_AUTH',
    message: expect.stringContaining('no GSSAPI protection level that the kerberos package can ask for'),
  });
});

test('without a ticket, the error says to get one', async () => {
  const env = { ...envFor(await startGssapiSocks(kdc)), KRB5CCNAME: 'MEMORY:empty' };
  expect(await inChild(failing, { env, input: 'https://origin.test' })).toMatchObject({
    code: 'ERR_PROXY_AUTH',
    message: expect.stringMatching(/no Kerberos ticket for rcmd@localhost.*kinit/),
  });
});

test('a proxy that insists on per-message protection gets no request', async () => {
  const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc, { level: 2 })];
  const { code, message } = await inChild(failing, { env: envFor(proxy), input: origin.http });
  expect([code, message, origin.seen]).toEqual(['ERR_PROXY_AUTH', expect.stringContaining('protection'), []]);
});

/** Runs simple-socks with a provider that speaks RFC 1961 by the `kerberos` package, and makes requests through it. */
async function throughSimpleSocks({ http, proxywide }, urls) {
  const { once } = require('node:events');
  const message = (type, bytes) =>
    Buffer.concat([Buffer.of(1, type, bytes.length >> 8, bytes.length & 255), bytes]);
  async function accept(socket, first) {
    const context = await require('kerberos').initializeServer('rcmd@localhost');
    await context.step(first.subarray(4).toString('base64'));
    socket.write(message(1, Buffer.from(context.response, 'base64')));
    // The package's server cannot unwrap, so it takes the level in NEC's form alone.
    const [level] = await once(socket, 'data');
    if (level.length !== 5) return void socket.end();
    socket.write(message(2, Buffer.of(0)));
    return context.username;
  }
  const provider = {
    authenticate: (socket, first, done) => accept(socket, first).then((user) => user && done(null, user)),
  };
  const server = require('simple-socks').default.createServer({
    authenticate: (_user, _password, _socket, done) => done(new Error('tickets only')),
    gssapi: { enabled: true, provider },
  });
  const seen = [];
  server.on('authenticate', (user) => seen.push(user)).on('proxyConnect', ({ port }) => seen.push(port));
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  proxywide.bootstrap({ proxy: `socks5h://localhost:${server.address().port}`, noProxy: '<-loopback>' });
  return [[(await http(urls.http)).status, (await http(urls.https)).status], seen];
}

test('simple-socks with a GSSAPI provider takes the ticket and carries the requests', async () => {
  const origin = await startOrigin({ name: 'localhost' });
  const env = { ...envFor({ url: '' }), KRB5_KTNAME: kdc.keytab };
  const [statuses, seen] = await inChild(throughSimpleSocks, { env, input: origin.urls });
  expect(statuses).toEqual([200, 200]);
  expect(seen).toEqual(['ada@CORP.TEST', origin.ports.http, 'ada@CORP.TEST', origin.ports.https]);
});
