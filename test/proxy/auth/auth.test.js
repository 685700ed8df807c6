'use strict';
const { createHash } = require('node:crypto');
const { loginClient } = require('../../support/login-client');
const { startLoginProxy } = require('../../support/login-proxy');
const { startOrigin } = require('../../support/origin');
const { basic, startProxy } = require('../../support/proxy');
const { temporaryDirectory } = require('../../support/resources');
const { residentChild } = require('../../support/resident');

const inChild = residentChild();
const LOGIN = 'CORP\\ada:secret';
const REFUSED = 'ERR_PROXY_AUTH';
const challenge = (...values) => ({ status: 407, headers: { 'proxy-authenticate': values } });
const schemesSeen = (proxy) =>
  proxy.seen.map(({ headers }) => headers['proxy-authorization']?.split(' ')[0] ?? 'none');

/** Checks Digest as RFC 7616 says, for ada:hunter2. */
function digest(algorithm) {
  const hash = (...parts) => createHash(algorithm.replace('-', '')).update(parts.join(':')).digest('hex');
  return ({ method, url, headers }) => {
    const pairs = (headers['proxy-authorization'] ?? '').matchAll(/(\w+)="?([^",]*)/g);
    const { nc, cnonce, response } = Object.fromEntries([...pairs].map((match) => match.slice(1)));
    if (response === hash(hash('ada', 'r', 'hunter2'), 'one', nc, cnonce, 'auth', hash(method, url)))
      return undefined;
    return challenge('Basic realm="r"', `Digest realm="r", qop="auth", nonce="one", algorithm=${algorithm}`);
  };
}

/** Follows the three steps of NTLM on one connection. */
function ntlm() {
  const steps = new Map();
  const message = Buffer.concat([Buffer.from('NTLMSSP\0\x02', 'latin1'), Buffer.alloc(39)]);
  return ({ connection, headers }) => {
    const type = Buffer.from(/^NTLM (.*)/.exec(headers['proxy-authorization'] ?? '')?.[1] ?? '', 'base64')[8];
    if (type === 1) return (steps.set(connection, 1), challenge(`NTLM ${message.toString('base64')}`));
    if (type === 3 && steps.get(connection) === 1) steps.set(connection, 3);
    return steps.get(connection) === 3 ? undefined : challenge('Basic realm="r"', 'Negotiate', 'NTLM');
  };
}

const CHECKS = {
  Basic:
    () =>
    ({ headers }) =>
      headers['proxy-authorization'] === basic('ada:hunter2') ? undefined : challenge('Basic realm="r"'),
  'Digest MD5': () => digest('MD5'),
  'Digest SHA-256': () => digest('SHA-256'),
  NTLM: ntlm,
};

/** For each job, posts a stream of `size` bytes that can be read only once to each URL, by the job's settings. */
async function postStreams({ moduleFor, responseTo, fetch, failure, proxywide }, { client, jobs }) {
  const { Readable } = require('node:stream');
  const outcomes = [];
  for (const { settings, urls, size } of jobs) {
    proxywide.bootstrap(settings);
    for (const url of urls) {
      const body = Readable.from(Array.from({ length: size / 1000 }, (_, at) => Buffer.alloc(1000, at)));
      const sent =
        client === 'http'
          ? responseTo(body.pipe(moduleFor(url).request(url, { method: 'POST' })))
          : fetch(url, { method: 'POST', body, duplex: 'half' });
      outcomes.push(await failure(sent));
    }
  }
  return outcomes.map((outcome) => outcome.unexpected?.status ?? outcome);
}

const arrivalOf = (size) => ({
  size,
  sha256: createHash('sha256')
    .update(Buffer.concat(Array.from({ length: size / 1000 }, (_, at) => Buffer.alloc(1000, at))))
    .digest('hex'),
});

describe.each([
  ['http', 'http'],
  ['http', 'https'],
  ['fetch', 'http'],
  ['fetch', 'https'],
])('with %s and an %s URL', (client, scheme) => {
  test('each scheme is answered and remembered, a URL’s login goes first as Basic, and a body arrives once', async () => {
    const origins = [await startOrigin(), await startOrigin()];
    const urls = origins.map((origin) => origin[scheme]);
    const [asking, ntlmOnly, jobs] = [{}, [], []];
    for (const [name, make] of Object.entries(CHECKS)) {
      const proxy = (asking[name] = await startProxy({ check: make() }));
      jobs.push({ settings: { proxy: proxy.url, auth: 'ada:hunter2' }, urls, size: 200_000 });
    }
    for (const size of [5000, 200_000]) {
      ntlmOnly.unshift(await startProxy({ check: ntlm() }));
      jobs.push({ settings: { proxy: `http://ada:hunter2@${ntlmOnly[0].address}` }, urls: [urls[0]], size });
    }
    expect(await inChild(postStreams, { input: { client, jobs } })).toEqual(Array(10).fill(200));
    expect(origins[0].seen).toMatchObject(jobs.map(({ size }) => arrivalOf(size)));
    expect(origins[1].seen).toMatchObject(Array(4).fill(arrivalOf(200_000)));
    for (const [name, proxy] of Object.entries(asking)) {
      expect(new Set(schemesSeen(proxy))).toEqual(new Set(['none', name.split(' ')[0]]));
      // Before a forwarded body that cannot be kept, Digest asks for a fresh nonce.
      const asksAnew = scheme === 'http' && name.startsWith('Digest');
      expect(schemesSeen(proxy).filter((sent) => sent === 'none')).toHaveLength(asksAnew ? 2 : 1);
    }
    expect(ntlmOnly.map(schemesSeen)).toEqual(Array(2).fill(['Basic', 'NTLM', 'NTLM']));
  });

  test('a wrong password is tried once per scheme, and a function gives rotating Bearer tokens', async () => {
    let valid = 1;
    const check = ({ headers }) =>
      headers['proxy-authorization'] === `Bearer t${valid}` ? void valid++ : challenge('Bearer');
    const [strict, bearer] = [await startProxy({ check: digest('MD5') }), await startProxy({ check })];
    const origins = [await startOrigin(), await startOrigin()];
    const { errors, asked } = await inChild(
      async ({ clients, failure, proxywide }, { client, urls, proxy }) => {
        const burst = () => Promise.all(Array.from({ length: 5 }, () => failure(clients[client](urls[0]))));
        const errors = [...(await burst()), ...(await burst())];
        const asked = [];
        proxywide.bootstrap({ proxy, auth: async (request) => `Bearer t${asked.push(request)}` });
        for (const url of urls) await clients[client](url);
        return { errors, asked };
      },
      {
        env: { ALL_PROXY: strict.url, PROXYWIDE_AUTH: 'ada:wr0ng' },
        input: { client, urls: origins.map((origin) => origin[scheme]), proxy: bearer.url },
      },
    );
    for (const error of errors) {
      const message = expect.stringMatching(/offers Basic, Digest/);
      expect(error).toMatchObject({ code: REFUSED, statusCode: 407, message });
      expect(error.inspected).not.toMatch(/wr0ng|YWRhOndyMG5n/);
    }
    expect(schemesSeen(strict).filter((sent) => sent !== 'none')).toEqual(['Digest', 'Basic']);
    expect(asked).toEqual(
      origins.map(({ ports }) => ({
        proxy: bearer.url,
        target: `origin.test:${ports[scheme]}`,
        schemes: ['Bearer'],
      })),
    );
    expect(schemesSeen(bearer)).toEqual(['none', 'Bearer', 'Bearer']);
  });
});

async function start(offers, options, auth = LOGIN) {
  const proxy = await startLoginProxy(offers, options);
  return [proxy, loginClient({ proxy: proxy.address, auth })];
}

test.each([true, false])(
  'a Digest nonce that has aged is renewed (the proxy says so: %s)',
  async (saysStale) => {
    const [proxy, client] = await start(['Digest'], { saysStale });
    for (let count = 0; count < 6; count++) {
      expect(await client[count % 2 ? 'tunnel' : 'forward']('a.test')).toBe('ok');
      proxy.nonce += '+';
    }
    expect([proxy.served.length, proxy.bad]).toEqual([6, 0]);
  },
);

test.each([
  [['algorithm=SHA3-512', 'algorithm=MD5', 'algorithm=SHA-256'], 'MD5'],
  [['qop="auth-int", algorithm=MD5', 'algorithm=SHA-256', 'algorithm=MD5'], 'SHA-256'],
])('of the Digest challenges %j, the first that can be answered is', async (params, algorithm) => {
  const [proxy, client] = await start(params.map((each) => `Digest ${each}`));
  expect(await client.tunnel('a.test')).toBe('ok');
  expect(proxy.seen[1].headers['proxy-authorization']).toContain(`algorithm=${algorithm}`);
});

test.each([
  ['CORP/ada', 'CORP\\ADA'],
  ['CORP\\weiß', 'CORP\\WEIß'],
  ['CORP\\grün-ÿ', 'CORP\\GRÜN-Ÿ'],
  ['CORP\\ﬁµıŉ𐐨', 'CORP\\ﬁµıŉ𐐨'],
  ['ada@corp.test', '\\ADA@CORP.TEST'],
])('NTLM logs %s in, with a MIC', async (name, user) => {
  const [, client] = await start(['NTLM'], { user }, `${name}:secret`);
  expect(await client.tunnel('a.test')).toBe('ok');
});

test.each([false, true])(
  'Negotiate carries NTLM when there is no ticket (in SPNEGO: %s)',
  async (needsSpnego) => {
    const [proxy, client] = await start(['Negotiate'], { needsSpnego });
    expect([await client.forward('a.test'), proxy.bad]).toEqual(['ok', 0]);
    proxy.seen.length = 0;
    expect([await client.forward('a.test'), proxy.schemes()]).toEqual(['ok', ['Negotiate', 'Negotiate']]);
  },
);

test('NTLM keeps its connection for a request that asks to close it', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ check: ntlm() })];
  const env = { ALL_PROXY: proxy.url, PROXYWIDE_AUTH: 'ada:hunter2' };
  await inChild(({ http }, url) => http(url, { agent: false }), { env, input: origin.http });
  expect(proxy.seen.map(({ headers }) => headers.connection)).toEqual(['close', 'keep-alive', 'close']);
});

test('the auth setting goes to no proxy that has not asked', async () => {
  const [proxy, client] = await start(['Basic']);
  expect([await client.forward('open.test'), await client.tunnel('open.test')]).toEqual(['ok', 'ok']);
  expect(proxy.schemes()).toEqual(['none', 'none']);
});

test('Negotiate without the kerberos package says what to install', async () => {
  const proxy = await startLoginProxy(['Negotiate']);
  const client = loginClient({ proxy: proxy.address });
  expect(await client.tunnel('a.test')).toBe(REFUSED);
  expect(client.errors[0].message).toContain('npm install kerberos');
});

describe('on Windows, with stand-ins for the optional packages', () => {
  const WIN_SSO = `exports.osSupported = () => true;
    exports.WinSso = class {
      constructor(scheme, host) { calls.push(\`\${this.scheme = scheme} for \${host}\`); }
      createAuthRequestHeader() { return \`\${this.scheme} \${btoa('NTLMSSP\\0\\x01\\0\\0\\0')}\`; }
      createAuthResponseHeader(header) { return header === \`\${this.scheme} dHdv\` ? \`\${this.scheme} dGhyZWU=\` : ''; }
      freeAuthContext() { calls.push('freed'); }
    };`;
  const KERBEROS = `exports.initializeClient = async (service) => (calls.push(service), { step: async () => 'dGhyZWU=' });`;
  const judge = (value) => (value.endsWith('dGhyZWU=') ? 'right' : [`${value.split(' ')[0]} dHdv`]);

  /** Each job is a number of requests at once to a URL, with its settings. */
  async function onWindows(packages, jobs) {
    const files = Object.entries(packages).map(([name, text]) => [`${name}/index.js`, text]);
    return inChild(
      async ({ http, failure, proxywide }, jobs) => {
        const results = [];
        Object.defineProperty(process, 'platform', { value: 'win32' });
        for (const { url = 'http://a.test', count = 1, ...settings } of jobs) {
          const calls = (globalThis.calls = []);
          proxywide.bootstrap(settings);
          const [first] = await Promise.all(Array.from({ length: count }, () => failure(http(url))));
          results.push([first.unexpected?.status ?? first.message, ...calls]);
        }
        return results;
      },
      { env: { NODE_PATH: temporaryDirectory(Object.fromEntries(files)) }, input: jobs },
    );
  }

  test('win-sso answers the proxy as the logged-on user, and nobody else', async () => {
    const start = async (offers, options) => (await startLoginProxy(offers, options)).address;
    const origin = await start(['NTLM'], { judge });
    const stale = await startLoginProxy(['NTLM'], {
      judge: (value) => (judge(value) === 'right' ? 'bad' : judge(value)),
    });
    const results = await onWindows({ 'win-sso': WIN_SSO }, [
      { proxy: await start(['NTLM', 'Basic'], { judge }) },
      { proxy: await start(['NTLM', 'Negotiate'], { judge }) },
      { proxy: await start(['NTLM'], { judge }), url: `http://${origin}` },
      { proxy: stale.address, count: 10 },
      { proxy: await start(['NTLM']), auth: LOGIN },
    ]);
    expect(results).toEqual([
      [200, 'NTLM for 127.0.0.1', 'freed'],
      [200, 'Negotiate for 127.0.0.1', 'freed'],
      [407],
      [expect.stringContaining('logged-on Windows user'), 'NTLM for 127.0.0.1', 'freed'],
      [200],
    ]);
    expect(stale.bad).toBe(1);
  });

  test('kerberos gets the service as SSPI spells it, and a missing win-sso is named', async () => {
    const proxies = [await startLoginProxy(['Negotiate'], { judge }), await startLoginProxy(['NTLM'])];
    const results = await onWindows(
      { kerberos: KERBEROS },
      proxies.map(({ address }) => ({ proxy: address })),
    );
    expect(results).toEqual([[200, 'HTTP/127.0.0.1'], [expect.stringContaining('npm install win-sso')]]);
  });
});

test('logins, and the guard around them, work with frozen intrinsics', async () => {
  const proxies = [
    await startLoginProxy(['Digest']),
    await startLoginProxy(['Negotiate'], { needsSpnego: true }),
  ];
  proxies.push(await startLoginProxy(['NTLM'], { password: 'other' }));
  const outcomes = await inChild(
    async ({ http, failure, proxywide }, addresses) => {
      const outcomes = [];
      for (const proxy of addresses) {
        proxywide.bootstrap({ proxy });
        outcomes.push(...(await Promise.all([1, 2].map(() => failure(http('http://a.test'))))));
      }
      return outcomes.map((outcome) => outcome.unexpected?.status ?? outcome.code);
    },
    {
      flags: ['--frozen-intrinsics'],
      env: { PROXYWIDE_AUTH: LOGIN },
      input: proxies.map(({ address }) => address),
    },
  );
  expect([outcomes, proxies[2].bad]).toEqual([[200, 200, 200, 200, REFUSED, REFUSED], 1]);
});
