'use strict';
const fs = require('node:fs');
const http = require('node:http');
const path = require('node:path');
const { systemExceptions } = require('../../src/routing/system');
const { targetOfUrl } = require('../../src/routing/target');
const { runScenario, skipTestCa } = require('../support/child');
const { closedPort, listen, temporaryDirectory } = require('../support/resources');

skipTestCa();

test.each([
  ['Windows', 'corp.test', 'https://corp.test ws://CORP.test:1', 'https://a.corp.test'],
  ['Windows', '.corp.test', 'https://a.b.corp.test', 'https://corp.test'],
  ['Windows', '*corp.test', 'https://corp.test https://mycorp.test', 'https://corp.test.other.test'],
  ['Windows', 'HTTP://*.corp.test', 'http://a.corp.test:1', 'https://a.corp.test ws://a.corp.test'],
  [
    'Windows',
    'https://corp.test:8443/;<local>',
    'https://corp.test:8443 http://intranet',
    'https://corp.test',
  ],
  ['Windows', '10.*; http://192.168.0.0/16', 'https://10.1.2.3 http://192.168.1.1', 'https://192.168.1.1'],
  ['Windows', 'bücher.test;[fd00::1]', 'https://xn--bcher-kva.test http://[fd00::1]', 'http://[fd00::2]'],
  [
    'macOS',
    'corp.test, *.local, 172.16/12',
    'http://corp.test http://a.local http://172.17.0.1',
    'http://a.corp.test',
  ],
  ['GNOME', '*.a.test,.b.test,c.test', 'http://a.test http://b.test http://x.c.test', 'http://xc.test'],
  [
    'GNOME',
    'a.test:80,10.0.0.1,fd00::/8',
    'http://x.a.test http://10.0.0.1 http://[fd00::1]',
    'https://a.test',
  ],
  ['KDE', 'a.test,.b.test', 'http://a.test http://x.a.test http://xa.test http://x.b.test', 'http://b.test'],
  ['KDE', 'http://a.test,10.0.0.1', 'https://a.test http://10.0.0.1', 'http://x.a.test http://110.0.0.1'],
])('on %s, %s covers %s but not %s', (system, list, covered, others) => {
  const exceptionFor = systemExceptions({ system, bypass: [list] });
  const matching = `${covered} ${others}`.split(' ').filter((url) => exceptionFor(targetOfUrl(new URL(url))));
  expect(matching.join(' ')).toBe(covered);
});

const script = (proxy) => `function FindProxyForURL() { return "PROXY ${proxy}"; }`;

/** Explains URLs by the system's settings. `wpad` is the port that stands in for http://wpad, if anything does. */
async function explain({ urls = ['https://a.test'], platform = 'linux', tools = {}, kde, wpad, env }) {
  const HOME = temporaryDirectory({
    'platform.js': `Object.defineProperty(process, 'platform', { value: '${platform}' })`,
    '.config/kioslaverc': kde ? `[Proxy Settings]\n${kde.join('\n')}` : '',
    'a.pac': script('home.test:1'),
  });
  for (const [name, body] of Object.entries(tools))
    fs.writeFileSync(path.join(HOME, name), `#!/bin/sh\n${body}`, { mode: 0o755 });
  const { result, stderr } = await runScenario(
    async ({ proxywide }, { urls, wpad }) => {
      const net = require('node:net');
      const { connect } = net;
      net.connect = (to) =>
        connect(wpad && to.host === 'wpad' ? { ...to, host: '127.0.0.1', port: wpad } : to);
      const routes = [];
      for (const url of urls) routes.push((await proxywide.explain(url)).routes.join());
      return routes.join(' ');
    },
    {
      input: { urls, wpad },
      flags: ['-r', path.join(HOME, 'platform.js')],
      env: { HOME, PATH: HOME, XDG_CONFIG_DIRS: HOME, PROXYWIDE_PROXY: 'system', ...env },
    },
  );
  return [result, stderr];
}

const prints = (...lines) => `printf '%s\\n' ${lines.map((line) => `"${line}"`).join(' ')}`;
const macos = (...lines) => ({
  platform: 'darwin',
  tools: { scutil: prints('<dictionary> {', ...lines, '}') },
});
const gnome = (...lines) => ({ gsettings: prints(...lines.map((line) => `org.gnome.system.proxy${line}`)) });
const serve = async (body) => (await listen(http.createServer((_, response) => response.end(body)))).port;
const MANUAL = ['HTTPSEnable : 1', 'HTTPSProxy : http://manual.test', 'HTTPSPort : 1'];

describe('discovery', () => {
  test('comes first, on each system that is set to it', async () => {
    const wpad = await serve(script('found.test:1'));
    const systems = [
      macos('ProxyAutoDiscoveryEnable : 1', ...MANUAL),
      { tools: gnome(" mode 'auto'") },
      { kde: ['ProxyType=3'] },
    ];
    expect(await Promise.all(systems.map((system) => explain({ ...system, wpad })))).toEqual(
      Array(3).fill(['http://found.test:1', '']),
    );
  });

  test('gives way to the manual proxy if it finds a page that is no script', async () => {
    const system = macos('ProxyAutoDiscoveryEnable : 1', ...MANUAL);
    expect(await explain({ ...system, wpad: await serve('<html>') })).toEqual(['http://manual.test:1', '']);
  });

  test('warns if it ends in going direct', async () => {
    expect(await explain(macos('ProxyAutoDiscoveryEnable : 1'))).toEqual([
      'direct',
      expect.stringMatching(/macOS is set to discover.*go direct/),
    ]);
  });
});

test('a script that is away gives way to the manual proxy, with a warning', async () => {
  const url = `http://127.0.0.1:${await closedPort()}/a.pac`;
  expect(
    await explain(macos('ProxyAutoConfigEnable : 1', `ProxyAutoConfigURLString : ${url}`, ...MANUAL)),
  ).toEqual(['http://manual.test:1', expect.stringMatching(/in place of its PAC script.*ECONNREFUSED/)]);
});

test('the desktop that runs chooses between the settings of KDE and GNOME', async () => {
  const kde = ['ProxyType=1', 'httpsProxy=http://kde.test 1'];
  const manual = gnome(" mode 'manual'", ".https host 'gnome.test'", '.https port 1');
  const under = (XDG_CURRENT_DESKTOP, tools) => explain({ kde, tools, env: { XDG_CURRENT_DESKTOP } });
  const results = [
    under('KDE', manual),
    under('ubuntu:GNOME', gnome(" mode 'none'")),
    under('', gnome(" mode 'none'")),
  ];
  expect((await Promise.all(results)).map(([route]) => route)).toEqual([
    'http://kde.test:1',
    'direct',
    'http://kde.test:1',
  ]);
});

test.each([
  [
    ['ProxyType=1', 'httpsProxy=p.test 1', 'NoProxyFor=a.test', 'ReversedException=true'],
    'http://p.test:1 direct',
  ],
  [['ProxyType=2', 'Proxy Config Script[$e]=$HOME/a.pac'], 'http://home.test:1 http://home.test:1'],
  [['ProxyType=4', 'httpsProxy=MY_PROXY', 'NoProxyFor=MY_EXCEPTIONS'], 'direct http://mine.test:1'],
])("KDE's %j", async (kde, routes) => {
  const env = { MY_PROXY: 'mine.test:1', MY_EXCEPTIONS: 'a.test' };
  expect(await explain({ kde, env, urls: ['https://a.test', 'wss://b.test'] })).toEqual([routes, '']);
});

test('where reg export fails, Windows is read by reg query, and what is not followed is said', async () => {
  const values = prints(
    '  ProxyEnable REG_DWORD 0x1',
    '  ProxyServer REG_SZ p.test:1',
    '  ProxyOverride REG_SZ <-loopback>;a:b',
  );
  const reg = `case "$1 $2" in 'query HKCU'*Settings) ${values} ;; *) exit 1 ;; esac`;
  expect(await explain({ platform: 'win32', tools: { 'C:\\Windows\\System32\\reg.exe': reg } })).toEqual([
    'http://p.test:1',
    expect.stringMatching(/<-loopback>[^]*"a:b" cannot be read/),
  ]);
});
