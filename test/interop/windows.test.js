'use strict';
const fs = require('node:fs');
const http = require('node:http');
const path = require('node:path');
const { WINDOWS_RELEASES, windowsNodePath } = require('../../scripts/interop/wine');
const { cellsFor } = require('../hooks/clients/catalog');
const { ROOT } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { SETTINGS_KEY, connection, registryFile } = require('../support/registry');
const { listen, temporaryDirectory } = require('../support/resources');
const wine = require('../support/wine');

const { cliOnWindows, commandFolder, executeOnWindows, onWindows, runOnWindows, windowsPath } = wine;

jest.setTimeout(120_000);

/** The paths that an origin saw from a proxy. Only the proxy can resolve its name. */
const carried = (origin, proxy) => origin.seen.filter(proxy.carried).map((entry) => entry.path);

/** A program that asks the origin for its first argument, and prints a limit that `NODE_OPTIONS` can set. */
const getter = (origin) => `const http = require('node:http');
  http.get('${origin.http}/' + process.argv[2], (reply) => console.log(reply.resume() && http.maxHeaderSize));`;

describe.each(WINDOWS_RELEASES)('on Node %s', (release) => {
  test.each([startProxy, startSocks])('every client is routed (%p)', async (start) => {
    const [origin, proxy] = [await startOrigin(), await start({ login: 'ada:x' })];
    const { version } = require(path.join(windowsNodePath(release), '../../package.json'));
    const cells = cellsFor(version);
    const errors = await onWindows((_, { catalog, cells, urls }) => require(catalog).runCells(cells, urls), {
      release,
      cwd: ROOT,
      env: { Proxywide_Proxy: proxy.url },
      input: { catalog: windowsPath(require.resolve('../hooks/clients/catalog')), cells, urls: origin.urls },
    });
    expect(errors).toEqual({});
    const paths = carried(origin, proxy);
    expect(cells.filter(({ tag }) => paths.filter((path) => path.includes(tag)).length !== 1)).toEqual([]);
  });

  test('workers and children are routed, whatever the case of the variables', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const cwd = temporaryDirectory({ 'get.js': getter(origin) });
    const { result, stderr } = await runOnWindows(
      async () => {
        const { execFileSync, execSync } = require('node:child_process');
        const { Worker } = require('node:worker_threads');
        const { SystemRoot, Http_Proxy, NODE_OPTIONS } = process.env;
        const workers = {
          worker: undefined,
          'own-env': { http_PROXY: Http_Proxy, Node_Options: NODE_OPTIONS },
        };
        for (const [name, env] of Object.entries(workers))
          await require('node:events').once(
            new Worker('./get.js', { argv: [name], env, execArgv: [] }),
            'exit',
          );
        const limit = '--max-http-header-size=20000';
        return [
          execFileSync(process.execPath, ['get.js', 'child'], {
            env: { SystemRoot, Http_Proxy, Node_Options: limit },
          }),
          execFileSync(process.execPath, ['get.js', 'bare'], { env: { SystemRoot } }),
          execSync(`set NODE_OPTIONS=${limit}&& node get.js set`),
          execSync(`set "Node_Options=${limit}" && node get.js quoted`),
        ].map(Number);
      },
      { release, cwd, env: { Http_Proxy: proxy.url } },
    );
    expect([result, stderr]).toEqual([[20000, 16384, 20000, 20000], '']);
    expect(carried(origin, proxy)).toEqual(['/worker', '/own-env', '/child', '/bare', '/set', '/quoted']);
  });
});

test('a package in a folder with a space and an accent reaches the children of a shell line', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const cwd = path.join(temporaryDirectory({ 'mon café/get.js': getter(origin) }), 'mon café');
  for (const name of ['package.json', 'register.js', 'dist'])
    fs.cpSync(path.join(ROOT, name), path.join(cwd, 'node_modules/proxywide', name), { recursive: true });
  await onWindows(
    () =>
      void require('node:child_process').execSync(
        'node get.js a && set NODE_OPTIONS=--no-deprecation&& node get.js b',
      ),
    { cwd, preload: false, env: { HTTP_PROXY: proxy.url, NODE_OPTIONS: '-r proxywide/register' } },
  );
  expect(carried(origin, proxy)).toEqual(['/a', '/b']);
});

describe('the command', () => {
  test('explain and doctor work', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const env = { Https_Proxy: proxy.url };
    expect((await cliOnWindows(['explain', origin.https], { env })).stdout).toContain(proxy.url);
    expect(await cliOnWindows(['doctor', origin.https], { env })).toMatchObject({ code: 0 });
    expect(proxy.seen.length).toBeGreaterThan(0);
  });

  test('run starts npm.cmd, routes its scripts, and keeps the password from them', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
    const cwd = temporaryDirectory({
      'package.json': JSON.stringify({
        scripts: { get: 'set NODE_OPTIONS=--no-deprecation&& node get.js npm' },
      }),
      'get.js': `console.log(JSON.stringify(process.env).includes('hunter2')); ${getter(origin)}`,
    });
    const env = { Http_Proxy: `http://${proxy.address}`, proxywide_auth: 'ada:hunter2' };
    const args = ['run', '--', 'npm', 'run', '--silent', '--no-update-notifier', 'get'];
    expect(await cliOnWindows(args, { cwd, env, folders: [commandFolder()] })).toMatchObject({
      stdout: 'false\n16384\n',
      code: 0,
    });
    expect(carried(origin, proxy)).toEqual(['/npm']);
  });

  test.each(['show', 'show.cmd', 'old.bat'])(
    'run gives %s its arguments as text, and keeps its exit code',
    async (name) => {
      const folder = commandFolder({
        'show.js': 'console.log(JSON.stringify(process.argv.slice(2))); process.exitCode = 3;',
        'show.cmd': '@node "%~dp0show.js" %*\r\n',
        'old.bat': '@node "%~dp0show.js" %*\r\n',
      });
      const args = ['https://a.test/?a=1&b=2', 'two words', 'say "hi"', 'a | b > c', 'é', 'end\\', ''];
      const { stdout, code } = await cliOnWindows(['run', '--', name, ...args], {
        env: { HTTP_PROXY: 'proxy.test:1' },
        folders: [folder],
      });
      expect([stdout, code]).toEqual([`${JSON.stringify(args)}\n`, 3]);
    },
  );
});

describe('the registry', () => {
  const [USER, MACHINE] = ['HKEY_CURRENT_USER', 'HKEY_LOCAL_MACHINE'].map(
    (hive) => `${hive}\\${SETTINGS_KEY}`,
  );
  const POLICY = MACHINE.replace('Software', 'Software\\Policies');
  const manual = (ProxyServer, ProxyOverride = '') => ({ ProxyEnable: 1, ProxyServer, ProxyOverride });
  const binary = (key, fields) => ({
    [`${key}\\Connections`]: { DefaultConnectionSettings: connection(fields) },
  });
  const script = 'function FindProxyForURL() { return "PROXY pac.test:1"; }';

  async function store(keys) {
    const cleared = { [`-${USER}`]: {}, [`-${MACHINE}`]: {}, [`-${POLICY}`]: {}, [USER]: {}, [MACHINE]: {} };
    const cwd = temporaryDirectory({ 'settings.reg': registryFile({ ...cleared, ...keys }) });
    expect(await executeOnWindows('reg', ['import', 'settings.reg'], { cwd })).toMatchObject({ code: 0 });
  }

  /** The routes that these keys give, and any warning. `wpad` is the port that stands in for http://wpad. */
  async function routes(keys, { hosts = ['a.test'], wpad } = {}) {
    await store(keys);
    const { result, stderr } = await runOnWindows(
      ({ proxywide }, { hosts, wpad }) => {
        const net = require('node:net');
        const { connect } = net;
        net.connect = (to) =>
          connect(wpad && to.host === 'wpad' ? { ...to, host: '127.0.0.1', port: wpad } : to);
        return Promise.all(hosts.map(async (host) => (await proxywide.explain(`https://${host}`)).routes[0]));
      },
      { input: { hosts, wpad }, env: { PROXYWIDE_PROXY: 'system' } },
    );
    return result.join(' ') + stderr;
  }

  test('DefaultConnectionSettings routes a request', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await store(
      binary(USER, { flags: 3, proxy: `https=${proxy.address}`, exceptions: 'test;http://origin.test' }),
    );
    await onWindows(({ fetch }, url) => fetch(url), {
      input: origin.https,
      env: { PROXYWIDE_PROXY: 'system' },
    });
    expect(carried(origin, proxy)).toEqual(['/']);
  });

  test("a policy makes the machine's settings hold", async () => {
    const keys = { [USER]: manual('user.test:1'), ...binary(MACHINE, { flags: 3, proxy: 'machine.test:1' }) };
    expect(await routes({ ...keys, [POLICY]: { ProxySettingsPerUser: 1 } })).toBe('http://user.test:1');
    expect(await routes({ ...keys, [POLICY]: { ProxySettingsPerUser: 0 } })).toBe('http://machine.test:1');
  });

  test('names outside ASCII are read', async () => {
    const hosts = ['bücher.test', 'пример.test', 'a.test'];
    expect(await routes({ [USER]: manual('p.test:1', 'bücher.test;пример.test') }, { hosts })).toBe(
      'direct direct http://p.test:1',
    );
    const file = path.join(temporaryDirectory({ 'Réseau 網/a.pac': script }), 'Réseau 網/a.pac');
    expect(await routes({ [USER]: { AutoConfigURL: `file://${windowsPath(file)}` } })).toBe(
      'http://pac.test:1',
    );
  });

  test('"Automatically detect settings" finds a script, or says that it found none', async () => {
    const { port } = await listen(http.createServer((_, response) => response.end(script)));
    expect(await routes(binary(USER, { flags: 9 }), { wpad: port })).toBe('http://pac.test:1');
    expect(await routes(binary(USER, { flags: 9 }))).toMatch(/^direct.*Windows is set to discover/);
  });
});
