'use strict';
const { inspect } = require('node:util');
const fc = require('../support/fast-check');
const { describeRoute } = require('../../src/settings/host');
const { parseProxySetting, parseProxyUrl } = require('../../src/settings/proxy-setting');

const parse = (value) => parseProxyUrl(value, 'HTTPS_PROXY');

function errorOf(run) {
  try {
    run();
  } catch (error) {
    return error;
  }
  return undefined;
}

test.each([
  ['proxy.corp:3128', 'http://proxy.corp:3128'],
  ['proxy.corp', 'http://proxy.corp:80'],
  ['HTTP://Proxy.Corp:3128', 'http://proxy.corp:3128'],
  ['http://proxy.corp:3128/', 'http://proxy.corp:3128'],
  ['"http://proxy.corp:3128"', 'http://proxy.corp:3128'],
  [" 'proxy.corp:3128' \r", 'http://proxy.corp:3128'],
  ['[::1]:3128', 'http://[::1]:3128'],
  ['http://[0:0::1]', 'http://[::1]:80'],
  ['https://proxy.corp', 'https://proxy.corp:443'],
  ['socks://proxy.corp', 'socks5h://proxy.corp:1080'],
  ['SOCKS4A://proxy.corp:9', 'socks4a://proxy.corp:9'],
  ['bücher.corp:1', 'http://xn--bcher-kva.corp:1'],
  ['ada:secret@proxy.corp:3128', 'http://***@proxy.corp:3128'],
])('%j is %s', (value, label) => {
  expect(parse(value).label).toBe(label);
});

test.each([
  ['ada:50%', 'ada', '50%'],
  ['CORP\\ada:p@s#s/x', 'CORP\\ada', 'p@s#s/x'],
  ['ada%40corp:%C3%A4%3A', 'ada@corp', 'ä:'],
  ['ada:', 'ada', ''],
  ['ada', 'ada', ''],
  ['ada:a:b?c', 'ada', 'a:b?c'],
])('the login %s', (written, username, password) => {
  for (const prefix of ['', 'http://']) {
    const { login, host } = parse(`${prefix}${written}@proxy.corp:3128`);
    expect([login.username, login.password(), host]).toEqual([username, password, 'proxy.corp']);
  }
});

test.each([
  ['ftp://ada:hunter2@proxy.corp', /scheme is unknown/],
  ['http://ada:hunter2@proxy.corp:99999', /port/],
  ['http://ada:hunter2', /port/],
  ['http://ada:hunter2@', /host is missing/],
  ['http://ada:hunter2@::1:3128', /IPv6/],
  ['http://http://proxy.corp:3128', /doubled/],
  ['http:/proxy.corp:3128', /mistyped/],
  ['http://proxy.corp/proxy.pac', /pac\+/],
  ['http://ada:hunter2@pro\r\nxy', /line break/],
  ['http://ada:hunter2%0D%0AX@proxy.corp', /line break/],
])('%j is refused without being quoted', (value, cause) => {
  const error = errorOf(() => parse(value));
  expect(error).toMatchObject({ code: 'ERR_PROXY_CONFIG', message: expect.stringMatching(cause) });
  expect(error.message).toContain('HTTPS_PROXY');
  expect(inspect(error, { showHidden: true, depth: 9 })).not.toContain('hunter2');
});

test.each([
  ['a:1, b:2, direct', ['http://a:1', 'http://b:2', 'direct']],
  ['a:1,b:2,', ['http://a:1', 'http://b:2']],
  ['a:1 > socks5://b:2, DIRECT', ['http://a:1 > socks5://b:2', 'direct']],
  ['http://ada:x,y>z@a:1, http://bob:q@b:2', ['http://***@a:1', 'http://***@b:2']],
  ['http://ada:p@ss,word@a:1', ['http://***@a:1']],
  ['ada:x@a:1,bob:y@b:2', ['http://***@a:1', 'http://***@b:2']],
])('the list %j', (value, routes) => {
  expect(parseProxySetting(value, 'X').routes.map(describeRoute)).toEqual(routes);
});

test.each(['a:1 > direct', 'a:1, system', 'a:1, deny', 'system, a:1 > direct', ',', 'pac+ftp://a/x.pac'])(
  'the list %j is refused',
  (value) => {
    expect(errorOf(() => parseProxySetting(value, 'X')).code).toBe('ERR_PROXY_CONFIG');
  },
);

test.each([
  ['pac+http://a/p.pac, direct', 'http://a/p.pac', 'direct'],
  ['pac+http://a/p.pac,b:3128,direct', 'http://a/p.pac', 'b:3128,direct'],
  ['http://a/p.pac?x=1,2, b', 'http://a/p.pac?x=1,2', 'b'],
  ['pac+http://a/p?via=a:1,b:2', 'http://a/p?via=a:1,b:2', undefined],
  ['pac+/etc/a, b/p.pac, deny', 'file:///etc/a,%20b/p.pac', 'deny'],
  ['pac+data:,f(a, direct', 'data:,f(a, direct', undefined],
  ['wpad,b', 'http://wpad/wpad.dat', 'b'],
  ['system, b:3128', undefined, 'b:3128'],
])('%j is the script %j and then %j', (value, url, fallback) => {
  expect(parseProxySetting(value, 'X')).toEqual({ kind: url ? 'pac' : 'system', url, fallback });
});

describe('properties', () => {
  // Random text after the host can make a path, which gets a warning.
  beforeAll(() => jest.spyOn(process, 'emitWarning').mockImplementation(() => {}));
  afterAll(() => jest.restoreAllMocks());

  const text = fc.string({ unit: 'grapheme' });

  test('an encoded login comes back as it was', () => {
    fc.assert(
      fc.property(text, text, fc.integer({ min: 1, max: 65535 }), (username, password, port) => {
        const proxy = parse(`${encodeURIComponent(username)}:${encodeURIComponent(password)}@h:${port}`);
        expect([proxy.login.username, proxy.login.password(), proxy.port]).toEqual([
          username,
          password,
          port,
        ]);
      }),
    );
  });

  test('a password that is not encoded comes back as it was', () => {
    const raw = fc.string().map((value) => value.replaceAll('%', ''));
    fc.assert(
      fc.property(raw, (password) => {
        expect(parse(`http://ada:${password}@h:1`).login.password()).toBe(password);
      }),
    );
  });

  test('any text gives routes or ERR_PROXY_CONFIG, and neither shows the password', () => {
    const noise = fc.string({ unit: fc.constantFrom(...':/@[]%#?,> .1ab"\\\n') });
    fc.assert(
      fc.property(noise, noise, (before, after) => {
        let result;
        const value = `http://ada:${before.replace(/ |@(?=.*:\d)/gs, '')}hunter2@h${after}`;
        const error = errorOf(() => (result = parseProxySetting(value, 'X')));
        expect(error?.code ?? result.kind).toMatch(/^(ERR_PROXY_CONFIG|routes)$/);
        expect(inspect(error ?? result, { showHidden: true, depth: 9 })).not.toContain('hunter2');
      }),
    );
  });
});
