'use strict';
const { X509Certificate } = require('node:crypto');
const path = require('node:path');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { certificate, certificatePath, temporaryDirectory } = require('../support/resources');

const pem = certificate('private-ca');
const saved = (content) => path.join(temporaryDirectory({ 'corp ca.cer': content }), 'corp ca.cer');

/** Asks an origin with a private issuer and one with a trusted issuer, with both families of client. */
async function outcomes(env) {
  const [inspected, usual, proxy] = [
    await startOrigin({ cert: 'private' }),
    await startOrigin(),
    await startProxy(),
  ];
  const results = await inChild(
    ({ clients, failure }, urls) =>
      Promise.all(urls.flatMap((url) => Object.values(clients).map((get) => failure(get(url))))),
    { env: { HTTPS_PROXY: proxy.url, ...env }, input: [inspected.https, usual.https] },
  );
  return results.map(({ unexpected, code, message }) => unexpected?.status ?? `${code} ${message}`);
}

test.each([
  ['PEM', pem],
  ['a bundle with text around it', `subject=One\n${certificate('client')}\nBag Attributes\n${pem}`],
  ['DER', new X509Certificate(pem).raw],
  ['CRLF with a BOM', `\uFEFF${pem.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\uFEFF${pem.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['Base-64 alone', pem.replace(/-.*-/g, '')],
])('PROXYWIDE_CA adds %s to the default trust', async (_, content) => {
  expect(await outcomes({ PROXYWIDE_CA: saved(content) })).toEqual([200, 200, 200, 200]);
});

test('system reads the OS bundle', async () => {
  expect(await outcomes({ PROXYWIDE_CA: 'system', SSL_CERT_FILE: saved(pem) })).toEqual([200, 200, 200, 200]);
});

test("an unknown issuer keeps Node's code and names the remedy", async () => {
  const failed = expect.stringMatching(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE .*PROXYWIDE_CA/);
  expect(await outcomes({})).toEqual([failed, failed, 200, 200]);
});

test.each([
  ['is missing', () => `${saved('')}x`, /ENOENT/],
  ['is cut short', () => saved(pem.slice(0, 200)), /damaged/],
])('a file that %s fails each request that needs it', async (_, file, words) => {
  const results = await outcomes({ PROXYWIDE_CA: file() });
  expect(results).toEqual(Array(4).fill(expect.stringMatching(/^ERR_PROXY_CONFIG .*PROXYWIDE_CA/)));
  expect(results[0]).toMatch(words);
});

test("a caller's own ca is left alone, and stop() takes ours away", async () => {
  const origin = await startOrigin({ name: 'localhost', cert: 'private' });
  const results = await inChild(
    async ({ http, failure, proxywide }, { url, ca }) => {
      const results = [await failure(http(url, { agent: false })), await failure(http(url, { ca }))];
      proxywide.bootstrap().stop();
      return [...results, await failure(http(url, { agent: false }))].map(({ code }) => code ?? 'trusted');
    },
    {
      env: { PROXYWIDE_CA: certificatePath('private-ca') },
      input: { url: origin.https, ca: certificate('ca') },
    },
  );
  expect(results).toEqual(['trusted', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE']);
});
