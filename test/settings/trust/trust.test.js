'use strict';
const path = require('node:path');
const { inChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');
const { certificate, certificatePath, identity, temporaryDirectory } = require('../../support/resources');

const pem = certificate('private-ca');
const saved = (content) => path.join(temporaryDirectory({ 'corp ca.cer': content }), 'corp ca.cer');

/** For each value of PROXYWIDE_CA, asks each origin through a proxy with both families of client. */
async function outcomes(values, origins, { env, flags } = {}) {
  const scenario = async ({ http, fetch, failure }, { values, urls }) => {
    const results = [];
    for (const value of values) {
      process.env.PROXYWIDE_CA = value;
      const ask = (url) => [http(url, { agent: false }), fetch(url, { method: 'HEAD' })];
      const ends = await Promise.all(urls.flatMap(ask).map(failure));
      results.push(ends.map(({ unexpected, code, message }) => unexpected?.status ?? `${code} ${message}`));
    }
    return results;
  };
  const input = { values, urls: origins.map(({ https }) => https) };
  return inChild(scenario, { env: { HTTPS_PROXY: (await startProxy()).url, ...env }, flags, input });
}

/** An origin with a private issuer, and one that Node trusts by itself. */
const inspectedAndUsual = async () => [await startOrigin({ cert: 'private' }), await startOrigin()];
const twice = (pattern) => Array(2).fill(expect.stringMatching(pattern));

test('PROXYWIDE_CA adds to the default trust, and a failure keeps its code and names the remedy that fits', async () => {
  const home = temporaryDirectory({ 'certs/corp.crt': pem });
  const unusable = [`${saved('')}x`, saved(pem.slice(0, 200))];
  const values = [...unusable, '', certificatePath('chain/root'), '~/certs'];
  expect(
    await outcomes(values, await inspectedAndUsual(), { env: { HOME: home, USERPROFILE: home } }),
  ).toEqual([
    Array(4).fill(expect.stringMatching(/^ERR_PROXY_CONFIG .*PROXYWIDE_CA.*ENOENT/)),
    Array(4).fill(expect.stringMatching(/^ERR_PROXY_CONFIG .*PROXYWIDE_CA.*damaged/)),
    [...twice(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE .*set PROXYWIDE_CA/), 200, 200],
    [...twice(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE .*PROXYWIDE_CA, which is set but lacks the root/), 200, 200],
    [200, 200, 200, 200],
  ]);
});

test('system reads the OS bundle', async () => {
  const env = { SSL_CERT_FILE: saved(pem) };
  expect(await outcomes(['system'], await inspectedAndUsual(), { env })).toEqual([[200, 200, 200, 200]]);
});

test('what is commented out in NODE_EXTRA_CA_CERTS stays untrusted beside PROXYWIDE_CA', async () => {
  const env = { NODE_EXTRA_CA_CERTS: saved(certificate('ca') + pem.replace(/^(?=.)/gm, '# ')) };
  expect(await outcomes([certificatePath('chain/root')], await inspectedAndUsual(), { env })).toEqual([
    [...twice(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE/), 200, 200],
  ]);
});

test('an intermediate alone is trusted for what it issued, and makes no other intermediate a root', async () => {
  const issuedBy = (issuer, leaf) => {
    const { key, cert } = identity(`chain/${leaf}`);
    return startOrigin({ tls: { key, cert: cert + certificate(`chain/${issuer}`) } });
  };
  const origins = [await issuedBy('issuing', 'leaf'), await issuedBy('sibling', 'cousin')];
  const env = { NODE_EXTRA_CA_CERTS: certificatePath('chain/sibling') };
  expect(await outcomes([certificatePath('chain/issuing')], origins, { env })).toEqual([
    [200, 200, ...twice(/^UNABLE_TO_GET_ISSUER_CERT .*lacks the root/)],
  ]);
});

test('trust is added also on a Node whose contexts have no addCACert', async () => {
  // Node itself needs the method for the `ca` option, so it is hidden only once a context is made.
  const hide = `const tls = require('node:tls'), { createSecureContext } = tls;
    tls.createSecureContext = (options) => {
      const made = createSecureContext(options);
      made.context.addCACert = undefined;
      return made;
    };`;
  const flags = ['-r', path.join(temporaryDirectory({ 'hide.js': hide }), 'hide.js')];
  expect(await outcomes([saved(pem)], await inspectedAndUsual(), { flags })).toEqual([[200, 200, 200, 200]]);
});

test('clients that bring a context or make their own socket trust it', async () => {
  const origin = await startOrigin({ name: 'localhost', cert: 'private' });
  const results = await inChild(
    async (_, port) => {
      const [net, tls, { once }] = [require('node:net'), require('node:tls'), require('node:events')];
      const raw = async (options) => {
        const plain = net.connect(port, 'localhost');
        await once(plain, 'connect');
        const socket = new tls.TLSSocket(plain, { requestCert: true, ...options });
        socket._start();
        return socket;
      };
      const results = [];
      for (const connect of [
        (secureContext) => tls.connect({ port, secureContext, rejectUnauthorized: false }),
        (secureContext) => raw({ secureContext }),
        () => raw(),
      ]) {
        const socket = await connect(tls.createSecureContext());
        await once(socket, 'secure');
        results.push(!socket.ssl.verifyError());
        socket.destroy();
      }
      return results;
    },
    { env: { PROXYWIDE_CA: certificatePath('private-ca') }, input: origin.ports.https },
  );
  expect(results).toEqual([true, true, true]);
});

test('what a program adds to its context later holds beside PROXYWIDE_CA', async () => {
  const origin = await startOrigin({ name: 'localhost', cert: 'private' });
  const results = await inChild(
    async ({ http, failure }, { url, own, pem }) => {
      const secureContext = require('node:tls').createSecureContext(own);
      const ask = async () => (await failure(http(url, { agent: false, secureContext }))).code ?? 'trusted';
      const before = await ask();
      secureContext.context.addCACert(pem);
      return [before, await ask()];
    },
    {
      env: { PROXYWIDE_CA: certificatePath('chain/issuing') },
      input: { url: origin.https, own: identity('client'), pem },
    },
  );
  expect(results).toEqual(['UNABLE_TO_VERIFY_LEAF_SIGNATURE', 'trusted']);
});

test("a caller's own ca is left alone and named as the cause, and stop() takes ours away", async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost', cert: 'private' }), await startProxy()];
  const results = await inChild(
    async ({ http, fetch, failure, proxywide }, { url, ca }) => {
      const handle = proxywide.bootstrap();
      const dispatcher = new (require('undici6').Agent)({ connect: { ca } });
      const results = [http(url, { agent: false }), http(url, { ca }), fetch(url, { dispatcher })].map(
        failure,
      );
      await Promise.all(results);
      handle.stop();
      results.push(failure(http(url, { agent: false })));
      return (await Promise.all(results)).map(({ code, message }) =>
        code ? `${code} ${message}` : 'trusted',
      );
    },
    {
      env: { HTTPS_PROXY: proxy.url, NO_PROXY: '<-loopback>', PROXYWIDE_CA: certificatePath('private-ca') },
      input: { url: origin.https, ca: certificate('ca') },
      preload: false,
    },
  );
  expect(results).toEqual([
    'trusted',
    ...twice(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE .*client's own "ca" list/),
    expect.stringMatching(/^UNABLE_TO_VERIFY_LEAF_SIGNATURE/),
  ]);
});
