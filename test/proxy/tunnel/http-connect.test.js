'use strict';
const { connect, createAgent } = require('../../..');
const { bind } = require('../../../dist/socks');
const { basic } = require('../../support/proxy');
const { rawServer } = require('../../support/resources');
const { recording, scripted } = require('../../support/wire');

const PAGE = '<!DOCTYPE html><title>Site  blocked</title>';
const HTML = 'Content-Type: text/html\r\n';
const granted = (lines, body = '') => `HTTP/1.1 200 OK\r\n${lines}\r\n${body}`;

async function httpsError(answer, options, code = 'ERR_PROXY_REFUSED') {
  const proxy = await scripted(answer);
  const agent = createAgent({ proxy: `http://ada:hunter2@${proxy.address}`, ...options });
  const error = await new Promise((resolve) =>
    require('node:https').get('https://origin.test', { agent }).on('error', resolve),
  );
  expect(error).toMatchObject({ code, message: expect.stringContaining(proxy.address) });
  return error;
}

test.each([
  [undefined, [expect.stringMatching(/^User-Agent: proxywide node\/\d/), 'Proxy-Connection: keep-alive']],
  [{ 'user-agent': 'mine', 'PROXY-CONNECTION': 'close' }, ['user-agent: mine', 'PROXY-CONNECTION: close']],
])(
  'with proxyHeaders %j, CONNECT has one User-Agent and one Proxy-Connection',
  async (proxyHeaders, lines) => {
    const proxy = await scripted(granted(''));
    (await connect({ host: 'origin.test', port: 22, proxy: proxy.url, proxyHeaders })).destroy();
    expect(proxy.seen[0].trim().split('\r\n').slice(2)).toEqual(lines);
  },
);

test.each([
  ['with a length', granted(`${HTML}Content-Length: ${PAGE.length}\r\n`, PAGE)],
  ['in chunks', granted(`${HTML}Transfer-Encoding: chunked\r\n`, `2b\r\n${PAGE}\r\n0\r\n\r\n`)],
  ['with no field', granted('', PAGE)],
  ['in plain text', granted('Content-Length: 12\r\n', 'Site blocked')],
  ['that comes after its head', (_, socket) => (setTimeout(() => socket.end(PAGE), 20), granted(HTML))],
])('a page %s under a 200 is an error that names it', async (_, answer) => {
  expect(await httpsError(answer)).toMatchObject({
    statusCode: 200,
    message: expect.stringContaining('"Site blocked"'),
  });
});

test('a page that echoes the login does not get it into the error', async () => {
  const { message } = await httpsError(granted(HTML, `<title>${basic('ada:hunter2')} hunter2\x1b</title>`));
  expect(message).toContain('"Basic *** ***?"');
});

const refusing = (body, status = '403 Forbidden') =>
  Buffer.from(`HTTP/1.1 ${status}\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`).toString(
    'latin1',
  );
const quoteIn = ({ message }) => /\("(.*)"\)/.exec(message)?.[1];

test.each([
  ['a reason phrase', refusing('', '403 Zone is paused'), 'Zone is paused'],
  ['a phrase and JSON', refusing('{"code":"not_listed"}', '403 No'), 'No: {"code":"not_listed"}'],
  ['nothing but a usual phrase', refusing(''), undefined],
  [
    'a page',
    refusing('<!-- a --><title>Error</title><style>p {}</style><p>Trop &amp;\n tôt</p>'),
    'Error Trop & tôt',
  ],
  [
    'chunks',
    'HTTP/1.1 403 Forbidden\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nnot\r\n7\r\n listed\r\n0\r\n\r\n',
    'not listed',
  ],
  [
    'a late body',
    (_, socket) => (setTimeout(() => socket.end('late'), 20), 'HTTP/1.0 403 Forbidden\r\n\r\n'),
    'late',
  ],
  ['a body that stalls', 'HTTP/1.1 403 Forbidden\r\nContent-Length: 99\r\n\r\nspent', 'spent'],
  [
    'Proxy-Status',
    'HTTP/1.1 502 Bad Gateway\r\nProxy-Status: a; error=dns_error\r\nContent-Length: 0\r\n\r\n',
    'dns_error',
  ],
  ['control characters', refusing('a\x1b[2J\u202eb&#27;'), 'a?[2J?b?'],
  ['a compressed body', refusing('\x1f\x8b\x08\0'), undefined],
  ['a long body', refusing('x'.repeat(2 ** 20)), `${'x'.repeat(200)}...`],
  ['a word that holds the user name', refusing('not from Canada'), 'not from Canada'],
  ['a URL', refusing('no http://origin.test/token?token here'), 'no http://origin.test here'],
])('a refusal with %s is quoted', async (_, answer, words) => {
  expect(quoteIn(await httpsError(answer))).toBe(words);
});

describe('a refusal shows no secret', () => {
  const PASSWORD = 'zq<x>&"é/7';
  const options = { auth: `CORP\\jdoe:${PASSWORD}`, proxyHeaders: { 'X-Key': 'Bearer k3y0f7he4cc0un7' } };
  const challenge = 'HTTP/1.1 407 No\r\nProxy-Authenticate: Basic realm="a"\r\nContent-Length: 0\r\n\r\n';

  test.each([
    ['as it is', PASSWORD],
    ['for HTML', 'zq&lt;x&#62;&amp;&quot;&#xe9;/7'],
    ['for JSON', 'zq\\u003cx>&\\"\\u00e9\\/7'],
    ['for a URL', encodeURIComponent(PASSWORD)],
    ['as the user name, in another case', 'JDoe'],
    ['from the URL', 'hunter2'],
    ['as a header', basic(options.auth).slice('Basic '.length)],
    ['in part', '0f7he4cc0'],
    ['broken off', 'hunt'],
  ])('that the proxy echoes %s', async (_, echo) => {
    const answer = (head) => (head.includes(basic(options.auth)) ? refusing(`got ${echo}`) : challenge);
    expect(quoteIn(await httpsError(answer, options))).toBe('got ***');
  });

  test('of a login that a function gave for Digest', async () => {
    const digest = challenge.replace('Basic', 'Digest nonce="b",');
    const answer = (head) => (head.includes(': Digest') ? refusing('got jdoe') : digest);
    expect(quoteIn(await httpsError(answer, { auth: () => 'jdoe:x' }))).toBe('got ***');
  });
});

test("a 407 that ends the login has the proxy's words too", async () => {
  const answer = refusing('ada has no traffic left', '407 Quota spent');
  const { message, statusCode } = await httpsError(answer, {}, 'ERR_PROXY_AUTH');
  expect([statusCode, message]).toEqual([
    407,
    expect.stringContaining('said: "Quota spent: *** has no traffic left"'),
  ]);
});

test('a 501 is put down to the kind of proxy, and not met with the advice to go direct', async () => {
  const { message, setting } = await httpsError(refusing('', '501 Tor is not an HTTP Proxy'));
  expect([setting, message]).toEqual(['proxy', expect.stringMatching(/no HTTP proxy.*socks5h/)]);
  expect(message).not.toContain('NO_PROXY');
});

test('a redirect names its page, without the query', async () => {
  const { message } = await httpsError(
    'HTTP/1.1 302 Found\r\nLocation: http://u:p@portal.test/in?token=1\r\n\r\n',
  );
  expect(message).toMatch(/302 Found, and points to http:\/\/portal\.test\/in\. .*sign in/);
});

test.each([`${HTML}Content-Length: 0\r\n`, 'Transfer-Encoding: chunked\r\n', 'Content-Length: 5\r\n', HTML])(
  'a real tunnel works under a 200 with %j',
  async (lines) => {
    const proxy = await scripted(granted(lines, 'SSH-2.0-x\r\n'));
    const socket = recording(await connect({ host: 'origin.test', port: 22, proxy: proxy.url }));
    expect(await socket.resume().until(/\n/)).toBe('SSH-2.0-x\r\n');
  },
);

test('a silent tunnel under a 200 that announces a page works too', async () => {
  const proxy = await scripted((head) =>
    head.startsWith('CONNECT') ? granted(`${HTML}Content-Length: 9\r\n`) : 'pong',
  );
  for (let round = 0; round < 2; round++) {
    const socket = recording(await connect({ host: 'origin.test', port: 80, proxy: proxy.url }));
    expect(await socket.resume().send('ping\r\n\r\n').until(4)).toBe('pong');
  }
});

test.each([
  ['0.0.0.0', [1, 0, 0, 0, 0]],
  ['::', [4, ...Array(16).fill(0)]],
  ['::ffff:0.0.0.0', [4, ...Array(10).fill(0), 255, 255, 0, 0, 0, 0]],
])('bind() does not report the %s that a SOCKS proxy names', async (_, address) => {
  const reply = Buffer.of(5, 0, 0, ...address, 16, 0);
  const proxy = await rawServer((socket) =>
    socket.once('data', () =>
      socket.once('data', () => socket.write(Buffer.concat([reply, reply]))).write(Buffer.of(5, 0)),
    ),
  );
  const binding = await bind({ host: 'origin.test', proxy: `socks5h://${proxy.address}` });
  expect([binding.host, (await binding.accept()).host]).toEqual(['127.0.0.1', 'origin.test']);
  binding.close();
});
