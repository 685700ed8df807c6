'use strict';
const { nodePath, packagesPath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { cli, inChild } = require('../support/child');
const { startKdc } = require('../support/kdc');
const { startOrigin } = require('../support/origin');
const { LOGIN, startSquid } = require('../support/real-proxies');
const { keepOpen, until } = require('../support/resources');

jest.setTimeout(120_000);

/** A Squid that knows one scheme, and the variables with which to pass it. */
async function startFor(auth) {
  if (auth !== 'negotiate') {
    const squid = await startSquid({ auth });
    return {
      squid,
      env: { PROXYWIDE_PROXY: squid.address, PROXYWIDE_AUTH: auth === 'ntlm' ? `CORP\\${LOGIN}` : LOGIN },
    };
  }
  const { env, keytab } = await startKdc();
  const squid = await startSquid({ auth, keytab, env });
  return {
    squid,
    env: {
      ...env,
      PROXYWIDE_PROXY: `localhost:${squid.port}`,
      NODE_PATH: `${packagesPath('kerberos')}/node_modules`,
    },
  };
}

describe.each(['basic', 'digest', 'ntlm', 'negotiate'])('a Squid that wants %s', (auth) => {
  let squid, env, close;
  beforeAll(async () => (({ squid, env } = await startFor(auth)), (close = keepOpen())));
  afterAll(() => close());

  test('lets every client pass', async () => {
    const cells = cellsFor('24.99.0');
    expect(await runMatrix(cells, await startOrigin(), squid.carried, { env, node: nodePath('24') })).toEqual(
      all(cells, 'proxied'),
    );
    expect(squid.log()).toContainEqual(expect.stringMatching(/^200 \S*ada CONNECT$/i));
  });

  test.each(['http', 'https'])('gets a streamed body to an %s origin once', async (scheme) => {
    const origin = await startOrigin();
    await inChild(
      async ({ fetch }, url) => {
        const stream = () => require('node:stream').Readable.from(Array(40).fill(Buffer.alloc(50_000)));
        for (let count = 0; count < 2; count++)
          await fetch(url, { method: 'POST', body: stream(), duplex: 'half' });
      },
      { env, input: origin[scheme] },
    );
    expect(origin.seen).toMatchObject(Array(2).fill({ size: 2_000_000, fromAddress: squid.source }));
  });

  test('is not asked for its scheme again', async () => {
    const [origin, before] = [await startOrigin(), squid.log().length];
    await inChild(
      async ({ http }, url) => {
        for (let count = 0; count < 4; count++) await http(url, { agent: false });
      },
      { env, input: origin.https },
    );
    const count = (status) =>
      squid
        .log()
        .slice(before)
        .filter((line) => line.startsWith(status)).length;
    await until(() => count('200') >= 4);
    // The second message of NTLM is a 407 as well.
    expect(count('407')).toBe(auth === 'ntlm' ? 5 : 1);
  });

  test('lets curl pass under run, and is named by doctor', async () => {
    const origin = await startOrigin();
    expect(await cli(['run', 'curl', '-sf', origin.http], { env })).toMatchObject({ code: 0 });
    const { stdout } = await cli(['doctor', origin.https], { env: { PROXYWIDE_PROXY: squid.address } });
    expect(stdout).toMatch(new RegExp(`FAIL +authentication.*offers ${auth}`, 'i'));
    expect(origin.seen.map(squid.carried)).toEqual([true]);
  });
});

test.each(['basic', 'digest'])('a wrong password for %s is tried once', async (auth) => {
  const squid = await startSquid({ auth });
  const { code } = await inChild(({ fetch, failure }) => failure(fetch('https://origin.test')), {
    env: { PROXYWIDE_PROXY: squid.address, PROXYWIDE_AUTH: 'ada:wrong' },
  });
  await until(() => squid.log().length >= 2);
  expect([code, squid.log()]).toEqual(['ERR_PROXY_AUTH', ['407 - CONNECT', '407 ada CONNECT']]);
});

test('plain HTTP passes a Squid that allows CONNECT to no plain port, as a stock one does', async () => {
  const origin = await startOrigin();
  const squid = await startSquid({
    rules: [`acl secure port ${origin.ports.https}`, 'http_access deny CONNECT !secure'],
  });
  const cells = cellsFor(process.version).filter(({ scheme }) => scheme === 'http');
  const env = { HTTP_PROXY: squid.url, HTTPS_PROXY: squid.url };
  expect(await runMatrix(cells, origin, squid.carried, { env })).toEqual(all(cells, 'proxied'));
});
