'use strict';
const http = require('node:http');
const https = require('node:https');
const { runScenario } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { certificatePath, closedPort, identity, listen } = require('../../support/resources');
const { explainAll, inline, saved, script } = require('./support');
const { residentChild } = require('../../support/resident');

const inChild = residentChild();

async function serve(handler) {
  const server = await listen(http.createServer(handler));
  return `pac+http://${server.address}/proxy.pac`;
}

test('results are read as Chromium reads them', async () => {
  const results = {
    DIRECT: 'direct',
    '  proxy   a.test:1 ;direct;': 'http://a.test:1, direct',
    'HTTPS a.test; PROXY b.test': 'https://a.test:443, http://b.test:80',
    'SOCKS a.test:1;Socks4\\tb.test:2;SOCKS5 [::1]:3':
      'socks4://a.test:1, socks4://b.test:2, socks5h://[::1]:3',
    'QUIC a.test:1; PROXY b.test:2': 'http://b.test:2',
  };
  const cases = Object.keys(results).map((result) => [inline(script(`return "${result}"`))]);
  expect(await explainAll(cases)).toEqual(Object.values(results));
});

test('an https URL loses its path and query, and no URL shows its login', async () => {
  const expecting = (seen) =>
    inline(script(`return url + ' ' + host === '${seen}' ? 'DIRECT' : 'PROXY wrong:1'`));
  const cases = [
    [expecting('https://a.test/ a.test'), 'https://u:p@A.test/path?q#f'],
    [expecting('http://a.test:81/path?q a.test'), 'http://u:p@a.test:81/path?q#f'],
    [expecting('https://[2001:db8::1]/ 2001:db8::1'), 'https://[2001:db8::1]/path'],
  ];
  expect(await explainAll(cases)).toEqual(['direct', 'direct', 'direct']);
});

test('FindProxyForURLEx is called only if there is no FindProxyForURL', async () => {
  const ex = "function FindProxyForURLEx() { return 'PROXY ex.test:1' }";
  const cases = [[inline(script("return 'DIRECT'") + ex)], [inline(ex)]];
  expect(await explainAll(cases)).toEqual(['direct', 'http://ex.test:1']);
});

test('a script in UTF-16 with no BOM gets an error that names the cure', async () => {
  const setting = saved(Buffer.from(script("return 'DIRECT'"), 'utf16le'));
  expect(await explainAll([[setting]])).toEqual([expect.stringMatching(/^ERR_PROXY_PAC .*save it as UTF-8/)]);
});

test('files open as admins save them', async () => {
  const text = `// Zürich\n${script("return 'PROXY a.test:1'")}\n// last line`;
  // Only a BOM says that a script is not in windows-1252, where 0x80 is the euro sign.
  const euro = script("return '€'.charCodeAt(0) === 0x20ac ? 'PROXY a.test:1' : 'DIRECT'");
  const utf16 = (value) => Buffer.from(value, 'utf16le');
  const files = [
    text,
    text.replaceAll('\n', '\r\n'),
    text.replaceAll('\n', '\r'),
    `\uFEFF${euro}`,
    Buffer.from(euro.replace('€', '\x80'), 'latin1'),
    utf16(`\uFEFF${euro}`),
    utf16(`\uFEFF${euro}`).swap16(),
  ];
  const settings = [
    ...files.map(saved),
    `pac+data:application/x-ns-proxy-autoconfig;base64,${Buffer.from(text).toString('base64')}`,
    await serve((_, response) => response.writeHead(200, { 'content-type': 'image/png' }).end(text)),
    await serve(({ url }, response) =>
      url === '/b' ? response.end(text) : response.writeHead(302, { location: '/b' }).end(),
    ),
  ];
  expect(await explainAll(settings.map((setting) => [setting]))).toEqual(
    settings.map(() => 'http://a.test:1'),
  );
});

test('a script that cannot be fetched or run is ERR_PROXY_PAC, never direct', async () => {
  const faults = [
    [inline('\n\nfunction ('), /line 3/],
    [inline(script('\nnope()')), /line 3.*nope/],
    [inline(script('return FindProxyForURL() + 1')), /stack/],
    [inline(script('for (var a = []; ; ) a.push(new ArrayBuffer(7e7))')), /memory/],
    [inline(script('throw 0')), /failed \(0\)/],
    [inline('var a'), /no FindProxyForURL/],
    [inline(script('')), /no string/],
    [inline(script("return ''")), /neither/],
    [`${saved('')}x`, /ENOENT/],
    [saved(' '.repeat(10 * 2 ** 20 + 1)), /10 MiB/],
    [await serve((_, response) => response.writeHead(200, { 'content-length': 2e7 }).write(' ')), /10 MiB/],
    [await serve((_, response) => response.writeHead(404).end()), /404/],
    [`pac+http://ada:hunter2@127.0.0.1:${await closedPort()}/`, /ECONNREFUSED/],
  ];
  const origin = await startOrigin({ name: 'localhost' });
  const scenario = async ({ http, fetch, failure }, { urls, settings }) => {
    const errors = [];
    for (const setting of settings) {
      process.env.PROXYWIDE_PROXY = setting;
      errors.push(await Promise.all([failure(http(urls.https)), failure(fetch(urls.http))]));
    }
    return errors;
  };
  const input = { urls: origin.urls, settings: faults.map(([setting]) => setting) };
  const errors = await inChild(scenario, { env: { NO_PROXY: '<-loopback>' }, input });
  const failed = (words) => ({
    code: 'ERR_PROXY_PAC',
    message: expect.stringMatching(new RegExp(`\\(PAC\\).*${words.source}`)),
    inspected: expect.not.stringContaining('hunter2'),
  });
  expect(errors).toMatchObject(faults.map(([, words]) => [failed(words), failed(words)]));
  expect(origin.seen).toEqual([]);
});

test('a script of 10,000 rules is fetched direct and compiled once, and its look-ups are cached', async () => {
  const [origin, proxy, socks] = [await startOrigin(), await startProxy(), await startSocks()];
  const rules = Array.from(
    { length: 10_000 },
    (_, at) => `if (dnsDomainIs(host, '.d${at}.test')) return 'DIRECT';`,
  );
  const ending = `dnsResolve('no.test'); return ++calls < 3 ? 'PROXY ${proxy.address}' : 'SOCKS5 ${socks.address}'`;
  let downloads = 0;
  const setting = await serve(
    (_, response) => (downloads++, response.end(`var calls = 0; ${script(rules.join('\n') + ending)}`)),
  );
  const lookups = await inChild(
    async ({ http, lookups }, url) => {
      for (let count = 0; count < 4; count++) await http(url, { agent: false });
      return lookups;
    },
    { env: { HTTPS_PROXY: setting, HTTP_PROXY: proxy.url, NO_PROXY: '<-loopback>' }, input: origin.https },
  );
  expect([downloads, lookups, proxy.seen.length, socks.seen.length]).toEqual([1, ['no.test'], 2, 2]);
});

test.each(['http', 'fetch'])(
  'with %s, a script chooses for each plain URL on one kept-alive socket',
  async (client) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const setting = inline(script(`return shExpMatch(url, '*/in') ? 'DIRECT' : 'PROXY ${proxy.address}'`));
    await inChild(
      async ({ clients }, { client, url }) => {
        for (const path of ['out', 'in', 'out']) await clients[client](`${url}/${path}`);
      },
      { env: { PROXYWIDE_PROXY: setting, NO_PROXY: '<-loopback>' }, input: { client, url: origin.http } },
    );
    expect(origin.seen.map(proxy.carried)).toEqual([true, false, true]);
  },
);

test('a script is refreshed in the background, and the last good one stays', async () => {
  const versions = [script("return 'PROXY one.test:1'"), script("return 'PROXY two.test:1'"), 'function ('];
  const setting = await serve((_, response) =>
    response.writeHead(200, { 'cache-control': 'max-age=1' }).end(versions.shift() ?? '('),
  );
  const { result, stderr } = await runScenario(
    async ({ proxywide, sleep }) => {
      const seen = [];
      let warned = false;
      process.on('warning', () => (warned = true));
      for (let last = false; !last; await sleep(5)) {
        last = warned;
        if (!last) globalThis.advanceClock(400);
        seen.push((await proxywide.explain('http://origin.test')).routes[0]);
      }
      return [...new Set(seen), seen.at(-1)];
    },
    { env: { PROXYWIDE_PROXY: setting }, flags: ['-r', require.resolve('../../support/clock')] },
  );
  expect(result).toEqual(['http://one.test:1', 'http://two.test:1', 'http://two.test:1']);
  expect(stderr).toMatch(/WARN_PROXY_STALE.*last good version/);
});

test('wpad is asked only when it is named', async () => {
  const scenario = ({ proxywide, failure, lookups }) =>
    failure(proxywide.explain('http://origin.test')).then(({ code }) => [code, lookups]);
  expect(await inChild(scenario)).toEqual([null, []]);
  expect(await inChild(scenario, { env: { PROXYWIDE_PROXY: 'wpad' } })).toEqual(['ERR_PROXY_PAC', ['wpad']]);
});

test('a script over https is verified, with PROXYWIDE_CA', async () => {
  const server = await listen(
    https.createServer(identity('private'), (_, response) => response.end(script("return 'DIRECT'"))),
  );
  const cases = [[`pac+https://localhost:${server.port}/`]];
  expect(await explainAll(cases)).toEqual([expect.stringMatching(/^ERR_PROXY_PAC.*PROXYWIDE_CA/)]);
  expect(await explainAll(cases, { env: { PROXYWIDE_CA: certificatePath('private-ca') } })).toEqual([
    'direct',
  ]);
});

test('an entry of a result that cannot be read is skipped with one warning', async () => {
  const { result, stderr } = await runScenario(
    async ({ proxywide }) => [
      await proxywide.explain('http://a.test'),
      await proxywide.explain('http://b.test'),
    ],
    { env: { PROXYWIDE_PROXY: inline(script('return "PROXY a.test:99999; DIRECT"')) } },
  );
  expect(result.map(({ routes }) => routes)).toEqual([['direct'], ['direct']]);
  expect(stderr.match(/"PROXY a.test:99999; DIRECT".*skipped/g)).toHaveLength(1);
});
