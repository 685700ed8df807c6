'use strict';
const { inspect } = require('node:util');
const { parseGnome, parseKde } = require('../../src/settings/system/linux');
const { parseMacos } = require('../../src/settings/system/macos');
const { proxyOfFields } = require('../../src/settings/system/system-proxy');
const { parseExport, parseQuery, parseWindows } = require('../../src/settings/system/windows');
const { cli } = require('../support/child');
const { connection, registryFile, SETTINGS_KEY } = require('../support/registry');
const { temporaryDirectory } = require('../support/resources');

const shown = ({ discover, pac, http, https, socks, bypass }) => ({
  discover: discover || undefined,
  pac,
  http: http?.label,
  https: https?.label,
  socks: socks?.label,
  bypass,
});

describe('Windows', () => {
  const read = (...values) =>
    shown(
      parseWindows(
        parseQuery(
          ['', 'HKEY_CURRENT_USER\\Software', ...values.map((value) => `    ${value}`)].join('\r\n'),
        ),
      ),
    );
  const ON = 'ProxyEnable    REG_DWORD    0x1';

  test('one proxy for all', () => {
    expect(read(ON, 'ProxyServer    REG_SZ    p:8080', 'ProxyOverride    REG_SZ    10.*;<local>')).toEqual({
      http: 'http://p:8080',
      https: 'http://p:8080',
      bypass: ['10.*', '<local>'],
    });
  });

  test('https= is a plain proxy, and socks= is version 4', () => {
    expect(read(ON, 'ProxyServer    REG_SZ    http=a:1;https=b:2;ftp=c:3;socks=d:4')).toEqual({
      http: 'http://a:1',
      https: 'http://b:2',
      socks: 'socks4://d:4',
      bypass: [],
    });
  });

  test('ProxyEnable switches the manual proxy only', () => {
    const values = ['ProxyServer    REG_SZ    p:8080', 'AutoConfigURL    REG_SZ    http://w/p.pac'];
    expect(read('ProxyEnable    REG_DWORD    0x0', ...values)).toEqual({ pac: 'http://w/p.pac', bypass: [] });
  });

  const exported = (values, connections = {}) => {
    const key = `HKEY_CURRENT_USER\\${SETTINGS_KEY}`;
    const zone = { ProxyEnable: 1, ProxyServer: 'zone:1' };
    const file = registryFile({
      [key]: values,
      [`${key}\\Connections`]: connections,
      [`${key}\\Zones\\0`]: zone,
    });
    return shown(parseWindows(parseExport(file.toString('utf16le'))));
  };
  const binary = (fields) => ({ DefaultConnectionSettings: connection(fields) });
  const ALL = { proxy: 'b:2', exceptions: 'x', pac: 'http://w/p.pac' };
  const PLAIN = { ProxyEnable: 1, ProxyServer: 'a:1' };
  const both = (url) => ({ http: url, https: url, bypass: [] });

  test.each([
    [1, { bypass: [] }],
    [3, { ...both('http://b:2'), bypass: ['x'] }],
    [5, { pac: ALL.pac, bypass: [] }],
    [9, { discover: true, bypass: [] }],
    [15, { discover: true, pac: ALL.pac, ...both('http://b:2'), bypass: ['x'] }],
  ])('DefaultConnectionSettings with flags %d', (flags, expected) => {
    expect(exported({}, binary({ flags, ...ALL }))).toEqual(expected);
  });

  test('the plain values hold only where the binary one names no proxy', () => {
    expect(exported(PLAIN, binary({ flags: 3, proxy: 'b:2' }))).toEqual(both('http://b:2'));
    expect(exported(PLAIN, binary({ flags: 9 }))).toEqual({ discover: true, ...both('http://a:1') });
  });

  test('a binary value that is cut short is an error, unless the plain ones serve', () => {
    const whole = connection({ flags: 7, ...ALL });
    for (let length = 0; length < whole.length - 32; length++) {
      const damaged = { DefaultConnectionSettings: whole.subarray(0, length) };
      expect(() => exported({}, damaged)).toThrow(/damaged/);
      expect(exported(PLAIN, damaged)).toEqual(both('http://a:1'));
    }
  });

  test('names outside ASCII are read in UTF-8, in Latin-1, and in a code page that the plain value explains', () => {
    const exceptions = (bytes, values = {}) =>
      exported(values, binary({ flags: 3, proxy: 'b:2', exceptions: bytes })).bypass;
    expect(exceptions(Buffer.from('bücher.test'))).toEqual(['bücher.test']);
    expect(exceptions(Buffer.from('bücher.test', 'latin1'))).toEqual(['bücher.test']);
    expect(exceptions(Buffer.from('*.\xf0\xf4', 'latin1'), { ProxyOverride: '*.рф' })).toEqual(['*.рф']);
    expect(exported({ AutoConfigURL: 'file://C:\\Réseau\\"p".pac' }).pac).toBe('file://C:\\Réseau\\"p".pac');
  });

  test("a VPN connection's own proxy is named in a warning", () => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const own = connection({ flags: 3, proxy: 'b:2' });
    expect(exported({}, { Office: own, SavedLegacySettings: own })).toEqual({ bypass: [] });
    expect(warn.mock.calls.map(([message]) => message)).toEqual([expect.stringContaining('"office"')]);
    warn.mockRestore();
  });
});

test.each([
  ['http', 'p', '1', 'http://p:1'],
  ['http', ' HTTP://p/ ', '1', 'http://p:1'],
  ['http', 'https://p', '1', 'http://p:1'],
  ['http', 'http://ada:x@p:2/', '1', 'http://***@p:2'],
  ['http', 'p', '0', 'http://p:80'],
  ['http', '::1', '1', 'http://[::1]:1'],
  ['http', 'http://[::1]', '1', 'http://[::1]:1'],
  ['socks5h', 'http://p', '1', 'socks5h://p:1'],
  ['socks5h', 'socks4://p', '1', 'socks4://p:1'],
  ['http', '', '1', undefined],
  ['http', '//:0', undefined, undefined],
])('the %s host field %j with port %s', (scheme, host, port, label) => {
  expect(proxyOfFields(scheme, host, port)?.label).toBe(label);
});

describe('KDE', () => {
  const file = (...lines) =>
    ['ProxyType=3', '[Proxy Settings]', ...lines, '[Other]', 'ProxyType=3'].join('\n');
  const read = (...files) => shown(parseKde(files));

  test('manual settings', () => {
    const lines = [
      'ProxyType=1',
      'httpProxy=http://a 1',
      'httpsProxy = b:2',
      'socksProxy=\\s0',
      'NoProxyFor=x,.y',
    ];
    expect(read(file(...lines))).toEqual({ http: 'http://a:1', https: 'http://b:2', bypass: ['x,.y'] });
    expect(read(file('ProxyType=1', 'socksProxy=socks://c 3', '#httpProxy=a 1'))).toEqual({
      socks: 'socks5h://c:3',
      bypass: [],
    });
    expect(read(file(...lines, 'ProxyType=0'))).toEqual({ bypass: [] });
  });

  test("the user's file outranks the machine's, where that is not locked", () => {
    const user = file('ProxyType=1', 'httpProxy=user 1');
    expect(read(file('ProxyType=0', 'httpsProxy=b 2'), user)).toMatchObject({
      http: 'http://user:1',
      https: 'http://b:2',
    });
    expect(read(file('httpProxy[$i]=a 1'), user).http).toBe('http://a:1');
    expect(read('[Proxy Settings][$i]\nProxyType=3', user)).toEqual({ discover: true, bypass: [] });
  });

  test('settings that cannot be followed are an error', () => {
    expect(() => read(file('ProxyType=2'))).toThrow(/KDE.*no proxy script/);
    expect(() => read(file('ProxyType=5'))).toThrow(/KDE.*ProxyType/);
  });
});

test('a script of macOS that has no URL is an error', () => {
  const output =
    '<dictionary> {\n  ProxyAutoConfigEnable : 1\n  ProxyAutoConfigJavaScript : function f() {\n}\n}';
  expect(() => parseMacos(output)).toThrow(/macOS holds a PAC script/);
});

test('macOS, with a scoped block', () => {
  const output = `<dictionary> {
  ExceptionsList : <array> {
    0 : *.local
    1 : 169.254/16
  }
  ExcludeSimpleHostnames : 1
  HTTPEnable : 0
  HTTPProxy : off
  HTTPSEnable : 1
  HTTPSPort : 2
  HTTPSProxy : b
  ProxyAutoConfigEnable : 1
  ProxyAutoConfigURLString : http://w/p.pac
  SOCKSEnable : 1
  SOCKSPort : 3
  SOCKSProxy : c
  __SCOPED__ : <dictionary> {
    en0 : <dictionary> {
      ExceptionsList : <array> {
        0 : scoped
      }
      HTTPEnable : 1
      HTTPSProxy : scoped
    }
  }
}`;
  expect(shown(parseMacos(output))).toEqual({
    pac: 'http://w/p.pac',
    https: 'http://b:2',
    socks: 'socks5h://c:3',
    bypass: ['*.local', '169.254/16', '<local>'],
  });
});

test('GNOME, with a login', () => {
  const lines = [
    " mode 'manual'",
    " ignore-hosts ['localhost', '10.0.0.0/8']",
    '.http enabled false',
    ".http host 'a'",
    '.http port 1',
    '.http use-authentication true',
    ".http authentication-user 'ada'",
    `.http authentication-password "hunter'2"`,
    ".https host 'b'",
    '.https port 2',
    ".socks host ''",
  ];
  const settings = parseGnome(lines.map((line) => `org.gnome.system.proxy${line}`).join('\n'));
  expect(shown(settings)).toEqual({
    http: 'http://***@a:1',
    https: 'http://b:2',
    bypass: ['localhost', '10.0.0.0/8'],
  });
  expect(settings.http.login.password()).toBe("hunter'2");
  expect(inspect(settings, { depth: 9 })).not.toContain('hunter');
});

test('a missing tool is an error, not a direct route', async () => {
  const env = { PROXYWIDE_PROXY: 'system', PATH: temporaryDirectory(), HOME: temporaryDirectory() };
  const { code, stdout } = await cli(['explain', 'https://origin.test'], { env });
  expect(stdout).toMatch(/ERR_PROXY_CONFIG.*ENOENT/);
  expect(code).toBe(1);
});

// A pattern that backtracks over the spaces would never end.
test("KDE's file is read however much white space a line has", () => {
  const gap = ' '.repeat(200_000);
  const lines = [`a${gap}[b`, `ProxyType${gap}=${gap}1`, `httpProxy=http://a${gap}1`];
  expect(parseKde([`[Proxy Settings]\n${lines.join('\n')}`]).http.label).toBe('http://a:1');
});
