'use strict';
const { inspect } = require('node:util');
const { parseGnome } = require('../../src/settings/system/gnome');
const { parseMacos } = require('../../src/settings/system/macos');
const { parseWindows } = require('../../src/settings/system/windows');
const { cli } = require('../support/child');
const { temporaryDirectory } = require('../support/resources');

const shown = ({ pac, http, https, socks, bypass }) => ({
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
        ['', 'HKEY_CURRENT_USER\\Software', ...values.map((value) => `    ${value}`)].join('\r\n'),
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
    http: 'http://ada:***@a:1',
    https: 'http://b:2',
    bypass: ['localhost', '10.0.0.0/8'],
  });
  expect(settings.http.login.password()).toBe("hunter'2");
  expect(inspect(settings, { depth: 9 })).not.toContain('hunter');
});

test('a missing tool is an error, not a direct route', async () => {
  const env = { PROXYWIDE_PROXY: 'system', PATH: temporaryDirectory() };
  const { code, stdout } = await cli(['explain', 'https://origin.test'], { env });
  expect(stdout).toMatch(/ERR_PROXY_CONFIG.*ENOENT/);
  expect(code).toBe(1);
});
