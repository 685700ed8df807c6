'use strict';
const { packagesPath } = require('../../scripts/interop/install');
const { execute, inChild } = require('../support/child');
const { startKdc } = require('../support/kdc');
const { startOrigin } = require('../support/origin');
const { startGssapiSocks } = require('../support/real-proxies');
const { keepOpen } = require('../support/resources');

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

test('curl passes the server', async () => {
  const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc)];
  const args = ['-sSf', '--socks5-gssapi', '-x', proxy.url, origin.http];
  expect(await execute('curl', args, { env: kdc.env })).toMatchObject({ code: 0, stderr: '' });
  expect([proxy.log(), origin.seen.map(proxy.carried)]).toEqual([[LOGGED_IN], [true]]);
});

test('GSSAPI is offered once all else has been refused, and at once from then on', async () => {
  const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc)];
  await inChild(
    async ({ http, fetch }, urls) => {
      for (const url of urls) await http(url).then(() => fetch(url));
    },
    { env: envFor(proxy), input: [origin.http, origin.https] },
  );
  expect(proxy.log()).toEqual(['no method', ...Array(4).fill(LOGGED_IN)]);
  expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
});

test('without a ticket, the error says to get one', async () => {
  const env = { ...envFor(await startGssapiSocks(kdc)), KRB5CCNAME: 'MEMORY:empty' };
  expect(await inChild(failing, { env, input: 'https://origin.test' })).toMatchObject({
    code: 'ERR_PROXY_AUTH',
    message: expect.stringMatching(/no Kerberos ticket for rcmd@localhost.*kinit/),
  });
});

test('a proxy that insists on per-message protection gets no request', async () => {
  const [origin, proxy] = [await startOrigin(), await startGssapiSocks(kdc, 2)];
  const { code, message } = await inChild(failing, { env: envFor(proxy), input: origin.http });
  expect([code, message, origin.seen]).toEqual(['ERR_PROXY_AUTH', expect.stringContaining('protection'), []]);
});
