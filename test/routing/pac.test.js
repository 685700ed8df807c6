'use strict';
const http = require('node:http');
const https = require('node:https');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, closedPort, identity, listen, temporaryDirectory } = require('../support/resources');

const script = (body) => `function FindProxyForURL(url, host) {\n${body}\n}`;
const inline = (text) => `pac+data:,${encodeURIComponent(text)}`;
const saved = (content) =>
  `pac+${pathToFileURL(path.join(temporaryDirectory({ 'a b.pac': content }), 'a b.pac'))}`;

/** What `explain()` gives for each pair of setting and URL: the routes, or the error. */
function explainAll(cases, env) {
  const scenario = async ({ proxywide }, cases) => {
    const results = [];
    for (const [setting, url = 'http://origin.test/'] of cases) {
      process.env.PROXYWIDE_PROXY = setting;
      results.push(
        await proxywide.explain(url).then(
          ({ routes }) => routes.join(', '),
          ({ code, message }) => `${code} ${message}`,
        ),
      );
    }
    return results;
  };
  return inChild(scenario, { input: cases, preload: false, env });
}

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

test('the helpers answer as Netscape and Microsoft define them', async () => {
  const truths = [
    "isPlainHostName('www') && !isPlainHostName('www.corp')",
    "dnsDomainIs('www.corp', '.corp') && !dnsDomainIs('www', '.corp')",
    "localHostOrDomainIs('www', 'www.corp') && !localHostOrDomainIs('www.other', 'www.corp')",
    "dnsDomainLevels('a.b.c') === 2 && convert_addr('104.16.41.2') === 1745889538",
    "shExpMatch('http://a/b/c', '*/b/*') && shExpMatch('ab', 'a?') && !shExpMatch('axb', 'a.b') && !shExpMatch('a', 'a*a')",
    "dnsResolve('localhost') === '127.0.0.1' && dnsResolve('no.test') === null",
    "isResolvable('localhost') && !isResolvable('no.test') && isResolvableEx('localhost') && dnsResolveEx('no.test') === ''",
    "isInNet('10.1.2.3', '10.0.0.0', '255.0.0.0') && isInNet('localhost', '127.0.0.0', '255.0.0.0') && !isInNet('no.test', '0.0.0.0', '0.0.0.0')",
    "isInNetEx('2001:db8::1', '2001:db8::/32') && !isInNetEx('10.0.0.1', '10.1.0.0/16')",
    "sortIpAddressList('10.0.0.2;::2;10.0.0.1;::1') === '::1;::2;10.0.0.1;10.0.0.2' && getClientVersion() === '1.0'",
    "/^[\\d.]+$/.test(myIpAddress()) && typeof myIpAddressEx() === 'string' && alert('x') === undefined",
    "weekdayRange('WED') && weekdayRange('SAT', 'WED', 'GMT') && !weekdayRange('THU', 'TUE')",
    'timeRange(12) && timeRange(12, 0, 12, 45) && timeRange(22, 13) && !timeRange(13, 14) && !timeRange(12, 30, 1, 12, 31, 0)',
    "dateRange(15) && dateRange('NOV', 'FEB') && dateRange(1, 'JAN', 2025, 1, 'FEB', 2025) && !dateRange(2026) && !dateRange(16, 31)",
    "typeof process + typeof require + typeof __host === 'undefinedundefinedundefined'",
    "this.constructor.constructor('return typeof process')() === 'undefined'",
  ];
  const clock =
    'var Real = Date; Date = function (ms) { return new Real(ms === undefined ? Real.UTC(2025, 0, 15, 12, 30) : ms) };';
  const body = `return 'PROXY ' + [${truths}].map(function (holds, at) { return holds ? 'y' : at }).join('-') + '.test'`;
  const [result] = await explainAll([[inline(clock + script(body))]], { TZ: 'UTC' });
  expect(result).toBe(`http://${truths.map(() => 'y').join('-')}.test:80`);
});

test('FindProxyForURLEx comes first', async () => {
  const text = `${script("return 'DIRECT'")} function FindProxyForURLEx() { return 'PROXY ex.test:1' }`;
  expect(await explainAll([[inline(text)]])).toEqual(['http://ex.test:1']);
});

test('files open as admins save them', async () => {
  const text = `// Zürich\n${script("return 'ü'.charCodeAt(0) === 252 ? 'PROXY a.test:1' : 'DIRECT'")}\n// last line`;
  const utf16 = (value) => Buffer.from(value, 'utf16le');
  const files = [
    text,
    `\uFEFF${text}`,
    text.replaceAll('\n', '\r\n'),
    text.replaceAll('\n', '\r'),
    Buffer.from(text, 'latin1'),
    utf16(text),
    utf16(`\uFEFF${text}`),
    utf16(`\uFEFF${text}`).swap16(),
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

test.each([
  ['a syntax error', () => inline('\n\nfunction ('), /line 3/],
  ['a throw', () => inline(script('\nnope()')), /line 3.*nope/],
  ['an endless loop', () => inline(script('for (;;);')), /did not finish in 2 s/],
  ['an endless loop at the top', () => inline('for (;;);'), /did not finish in 2 s/],
  ['endless recursion', () => inline(script('return FindProxyForURL() + 1')), /stack/],
  ['endless allocation', () => inline(script('for (var a = []; ; ) a.push(new ArrayBuffer(1e7))')), /memory/],
  ['no function', () => inline('var a'), /no FindProxyForURL/],
  ['no result', () => inline(script('')), /no string/],
  ['a result that names no route', () => inline(script("return ''")), /neither/],
  ['a missing file', () => `${saved('')}x`, /ENOENT/],
  ['a file past 10 MiB', () => saved(' '.repeat(10 * 2 ** 20 + 1)), /10 MiB/],
  ['a 404', () => serve((_, response) => response.writeHead(404).end()), /404/],
  [
    'a server that is down',
    async () => `pac+http://ada:hunter2@127.0.0.1:${await closedPort()}/`,
    /ECONNREFUSED/,
  ],
])('%s is ERR_PROXY_PAC, never direct', async (_, setting, words) => {
  const origin = await startOrigin({ name: 'localhost' });
  const errors = await inChild(
    ({ http, fetch, failure }, urls) => Promise.all([failure(http(urls.https)), failure(fetch(urls.http))]),
    {
      env: { PROXYWIDE_PROXY: await setting(), NO_PROXY: '<-loopback>' },
      input: origin.urls,
    },
  );
  for (const { code, message, inspected } of errors) {
    expect([code, message]).toEqual(['ERR_PROXY_PAC', expect.stringMatching(words)]);
    expect(message).toContain('PAC');
    expect(inspected).not.toContain('hunter2');
  }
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
    response.writeHead(200, { 'cache-control': 'max-age=1' }).end(versions.shift()),
  );
  const { result, stderr } = await runScenario(
    async ({ proxywide, sleep }) => {
      const seen = [];
      let warned = false;
      process.on('warning', () => (warned = true));
      for (let last = false; !last; await sleep(50)) {
        last = warned;
        seen.push((await proxywide.explain('http://origin.test')).routes[0]);
      }
      return [...new Set(seen), seen.at(-1)];
    },
    { env: { PROXYWIDE_PROXY: setting } },
  );
  expect(result).toEqual(['http://one.test:1', 'http://two.test:1', 'http://two.test:1']);
  expect(stderr).toMatch(/last good version/);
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
  expect(await explainAll(cases, { PROXYWIDE_CA: certificatePath('private-ca') })).toEqual(['direct']);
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
