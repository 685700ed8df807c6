'use strict';
// The preload is in every process, so the loss of its files, a shortage or a strange child must break none.
const fs = require('node:fs');
const path = require('node:path');
const { REGISTER, ROOT, execute, inChild, runScenario } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, temporaryDirectory } = require('../support/resources');

const pacFor = (entry) => `pac+data:,function FindProxyForURL() { return "${entry}" }`;
const warnings = (stderr) => stderr.match(/\S+ ProxywideWarning: .*/g) ?? [];

/** A project with its own copy of the package, and of these dependencies. */
function project(files, dependencies = []) {
  const copy = copyPackage('node_modules/proxywide');
  const cwd = path.join(copy, '../..');
  fs.rmSync(path.join(copy, 'node_modules'));
  for (const name of dependencies)
    fs.cpSync(path.join(ROOT, 'node_modules', name), path.join(cwd, 'node_modules', name), {
      recursive: true,
    });
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(cwd, name), text);
  return cwd;
}

const start = (cwd, env, ...args) =>
  execute(process.execPath, ['-r', 'proxywide/register', 'app.js', ...args], { cwd, env });
const REMOVE = "require('node:fs').rmSync('node_modules', { recursive: true });";
const REQUESTS = `require('node:http').get(process.argv[2], (response) => response.resume());
  fetch(process.argv[3]).then((response) => response.text(), (error) => console.log(error.cause.message));`;

describe('when node_modules is removed before the first request,', () => {
  test.each([
    ['an HTTP proxy with a login', () => startProxy({ login: 'ada:x' }), ({ url }) => url],
    ['a PAC script', startProxy, ({ address }) => pacFor(`PROXY ${address}`)],
    ["npm's proxy", startProxy, () => 'npm'],
  ])('%s is still used', async (_, startOne, setting) => {
    const [origin, proxy] = [await startOrigin(), await startOne()];
    const cwd = project({ 'app.js': REMOVE + REQUESTS });
    const env = { PROXYWIDE_PROXY: setting(proxy), PROXYWIDE_AUTH: 'ada:x', npm_config_proxy: proxy.url };
    expect(await start(cwd, env, origin.http, origin.https)).toMatchObject({ code: 0, stderr: '' });
    expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  });

  test.each(['npm', 'yarn-4.9.1.cjs', 'pnpm.cjs'])('%s still uses a SOCKS proxy', async (program) => {
    const [origin, proxy] = [await startOrigin(), await startSocks()];
    const cwd = project({ [program]: REMOVE + REQUESTS }, ['socks', 'smart-buffer', 'ip-address']);
    const args = ['-r', 'proxywide/register', program, origin.http, origin.https];
    const ended = await execute(process.execPath, args, { cwd, env: { PROXYWIDE_PROXY: proxy.url } });
    expect([ended, origin.seen.map(proxy.carried)]).toMatchObject([{ code: 0, stderr: '' }, [true, true]]);
  });

  const CHILDREN = `const { fork, execSync } = require('node:child_process');
    const { Worker, SHARE_ENV } = require('node:worker_threads');
    execSync('node job.js', { stdio: 'inherit' });
    fork('job.js').on('exit', () => [undefined, SHARE_ENV].map((env) => new Worker('./job.js', { env })));`;

  test.each([
    ['with a proxy, and the parent warns once', { HTTPS_PROXY: 'http://127.0.0.1:9' }, 1],
    ['with no proxy, and nothing is said', {}, 0],
    ['that are not to be routed', { HTTPS_PROXY: 'http://127.0.0.1:9', PROXYWIDE_CHILDREN: 'false' }, 0],
  ])('children and workers start %s', async (_, env, count) => {
    const cwd = project({ 'app.js': REMOVE + CHILDREN, 'job.js': 'console.log("started")' });
    const { stdout, stderr } = await start(cwd, env);
    expect(stdout).toBe('started\n'.repeat(4));
    expect(warnings(stderr)).toEqual(
      Array(count).fill(expect.stringMatching(/WARN_PROXY_CHILD.*has been removed/)),
    );
  });
});

test('a missing debug is no error, and a missing socks fails only the requests that need it', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const env = { DEBUG: '*', HTTP_PROXY: proxy.url, HTTPS_PROXY: (await startSocks()).url };
  const ended = await start(project({ 'app.js': REQUESTS }), env, origin.http, origin.https);
  expect(ended).toMatchObject({ code: 0, stdout: expect.stringMatching(/package socks.*Install proxywide/) });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

describe('a request that finds no free descriptor fails, and the next one takes its route:', () => {
  const program = async ({ clients, failure }, { url, client, variables }) => {
    const fs = require('node:fs');
    await fetch('data:,');
    Object.assign(process.env, variables);
    const held = [];
    try {
      for (;;) held.push(fs.openSync('/dev/null'));
    } catch {
      // That was the last one.
    }
    const { inspected } = await failure(clients[client](url));
    held.forEach((fd) => fs.closeSync(fd));
    return [inspected.includes('EMFILE'), (await clients[client](url)).status];
  };
  const BUSY = 'for (var end = Date.now() + 200; Date.now() < end; );';
  const kde = ({ port }) => ({
    PROXYWIDE_PROXY: 'system',
    XDG_CURRENT_DESKTOP: 'KDE',
    XDG_CONFIG_HOME: temporaryDirectory({
      kioslaverc: `[Proxy Settings]\nProxyType=1\nhttpsProxy=http://127.0.0.1 ${port}\n`,
    }),
  });
  const npm = ({ url }) => ({
    PROXYWIDE_PROXY: 'npm',
    HOME: temporaryDirectory({ '.npmrc': `proxy=${url}` }),
  });

  test.each([
    ['SOCKS', 'http', startSocks, ({ url }) => ({ HTTPS_PROXY: url })],
    ['SOCKS, by fetch', 'fetch', startSocks, ({ url }) => ({ HTTPS_PROXY: url })],
    [
      'a PAC script that needs its thread',
      'http',
      startProxy,
      ({ address }) => ({ PROXYWIDE_PROXY: `${pacFor(`PROXY ${address}`)}${BUSY}` }),
    ],
    ["npm's settings", 'http', startProxy, npm],
    ["npm's settings, by fetch", 'fetch', startProxy, npm],
    ["the desktop's settings", 'http', startProxy, kde],
    [
      'a CA file',
      'http',
      startProxy,
      ({ url }) => ({ HTTPS_PROXY: url, PROXYWIDE_CA: certificatePath('ca') }),
    ],
  ])('%s', async (_, client, startOne, variablesFor) => {
    const [origin, proxy] = [await startOrigin(), await startOne()];
    const input = { url: origin.https, client, variables: variablesFor(proxy) };
    const flags = ['-c', 'ulimit -n 128 && exec "$@"', 'sh', process.execPath];
    expect(await inChild(program, { input, node: 'sh', flags })).toEqual([true, 200]);
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });
});

describe('under -r proxywide/register', () => {
  const JOB = { 'job.js': 'fetch(process.env.TARGET).then((response) => response.text())' };

  test.each([
    ['a fork in another folder', "require('node:child_process').fork(job, { cwd: '/' })"],
    ['a worker after chdir()', "process.chdir('/'); new (require('node:worker_threads').Worker)(job)"],
  ])('%s is routed, and starts also if children are not to be', async (_, code) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const cwd = project({ ...JOB, 'app.js': `const job = require.resolve('./job'); ${code}` });
    for (const PROXYWIDE_CHILDREN of ['true', 'false']) {
      const env = { HTTPS_PROXY: proxy.url, TARGET: origin.https, PROXYWIDE_CHILDREN };
      expect(await start(cwd, env)).toMatchObject({ code: 0, stderr: '' });
    }
    expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  });

  test.each(['{}', '{ env: SHARE_ENV }'])(
    'in NODE_OPTIONS, a worker with %s starts after chdir(), and is routed',
    async (options) => {
      const [origin, proxy] = [await startOrigin(), await startProxy()];
      const app = `const { Worker, SHARE_ENV } = require('node:worker_threads'), job = require.resolve('./job');
      process.chdir('/'); new Worker(job, ${options})`;
      const cwd = project({ ...JOB, 'app.js': app });
      for (const PROXYWIDE_CHILDREN of ['true', 'false']) {
        const env = {
          HTTPS_PROXY: proxy.url,
          TARGET: origin.https,
          PROXYWIDE_CHILDREN,
          NODE_OPTIONS: '-r proxywide/register',
        };
        expect(await execute(process.execPath, ['app.js'], { cwd, env })).toMatchObject({
          code: 0,
          stderr: '',
        });
      }
      expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
    },
  );

  test("a child without Yarn's loader starts without a preload that is in an archive, and one with it keeps that", async () => {
    const copy = copyPackage('proxywide.zip/node_modules/proxywide');
    const app = `for (const env of [process.env, { PATH: process.env.PATH }])
      require('node:child_process').execSync('node -p "/register/.test(process.env.NODE_OPTIONS)"', { env, stdio: 'inherit' })`;
    const cwd = temporaryDirectory({ '.pnp.cjs': 'process.versions.pnp = "3"', 'app.js': app });
    const env = { HTTPS_PROXY: 'http://127.0.0.1:9', NODE_OPTIONS: '--require ./.pnp.cjs' };
    const ended = await execute(process.execPath, ['-r', `${copy}/register.js`, 'app.js'], { cwd, env });
    expect(ended.stdout).toBe('true\nfalse\n');
    expect(warnings(ended.stderr)).toEqual([expect.stringContaining('yarn unplug proxywide')]);
  });
});

describe('the NODE_OPTIONS of an --env-file', () => {
  const FILES = { 'sub/a.env': 'NODE_OPTIONS=--title=kept\n', 'sub/title.js': 'console.log(process.title)' };
  const ALONE = 'node --env-file=sub/a.env sub/title.js';
  const runLine = (line, env, files) =>
    runScenario((_, line) => void require('node:child_process').execSync(line, { stdio: 'inherit' }), {
      input: line,
      cwd: temporaryDirectory({ ...FILES, ...files }),
      env,
    });
  const PROXY = { HTTPS_PROXY: 'http://127.0.0.1:9' };

  test.each([
    ['in a list, with no proxy', `node sub/title.js && ${ALONE}`, {}, 'node\nkept\n'],
    ['after cd, with no proxy', 'cd sub && node --env-file=a.env title.js', {}, 'kept\n'],
    ['after cd, with a proxy', 'cd sub && node --env-file=a.env title.js', PROXY, 'kept\n'],
  ])('holds %s', async (_, line, env, titles) => {
    const { stdout, stderr } = await runLine(line, env);
    expect([stdout.replace(/RESULT.*/s, ''), stderr]).toEqual([titles, '']);
  });

  test('holds in a list, and the proxy of that file is used', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const files = {
      'sub/a.env': `NODE_OPTIONS=--title=kept\nHTTPS_PROXY=${proxy.url}`,
      'sub/title.js': `fetch('${origin.https}').then((response) => response.text())`,
    };
    const { stderr } = await runLine(`node -e 0 && ${ALONE}`, {}, files);
    expect(stderr).toBe('');
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });

  test.each([
    ['names the preload itself', `NODE_OPTIONS=-r ${REGISTER}`],
    ['has none', 'A=1'],
  ])('brings no warning if the file %s', async (_, text) => {
    const options = { cwd: temporaryDirectory({ 'a.env': text }), env: { NODE_OPTIONS: `-r ${REGISTER}` } };
    expect(await execute(process.execPath, ['--env-file=a.env', '-e', '0'], options)).toMatchObject({
      stderr: '',
    });
  });
});

describe('a noProxy option that no variable can hold', () => {
  const explainInChild = ({ proxywide }, count) => {
    const hash = (n) => require('node:crypto').createHash('md5').update(`${n}`).digest('hex').slice(0, 16);
    const noProxy = Array.from({ length: count }, (_, n) => `${hash(n)}.test`);
    proxywide.bootstrap({ proxy: 'http://proxy.test:3128', noProxy, children: true });
    const code = `Promise.all(['${noProxy.at(-1)}', 'other.test'].map((host) => require('.').explain('https://' + host)
      .then(({ routes }) => routes[0], (error) => error.code))).then((all) => console.log(all.join()))`;
    return [process.env, { PATH: process.env.PATH }].map((env) =>
      String(require('node:child_process').execFileSync(process.execPath, ['-e', code], { env })).trim(),
    );
  };

  test('reaches children whole', async () => {
    const { result, stderr } = await runScenario(explainInChild, { input: 12_000, preload: false });
    expect([result, stderr]).toEqual([Array(2).fill('direct,http://proxy.test:3128'), '']);
  });

  test('past the limit lets children start, with a warning, and fails their requests', async () => {
    const { result, stderr } = await runScenario(explainInChild, { input: 30_000, preload: false });
    expect(result).toEqual(Array(2).fill('ERR_PROXY_CONFIG,ERR_PROXY_CONFIG'));
    expect(warnings(stderr)).toEqual([expect.stringContaining('256 KB')]);
  });
});

test.each([
  ["a project's copy", { 'package.json': '{}' }, '.', /install -g/],
  ["a workspace root's copy", { 'package.json': '{ "workspaces": ["member"] }' }, 'member', /install -g/],
  ['a global copy', {}, '.', /^$/],
])('env warns of %s only if that may be removed', async (_, files, folder, stderr) => {
  const root = project(files);
  fs.mkdirSync(`${root}/member`);
  fs.writeFileSync(`${root}/member/package.json`, '{}');
  const args = [`${root}/node_modules/proxywide/dist/cli.js`, 'env', 'sh'];
  expect((await execute(process.execPath, args, { cwd: path.join(root, folder) })).stderr).toMatch(stderr);
});

test.each(['--import=proxywide/register', '--require=proxywide/register'])(
  'under %s a fork in another folder is routed',
  async (flag) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const cwd = project({
      'job.js': `fetch('${origin.https}').then((response) => response.text())`,
      'app.js': "require('node:child_process').fork(require.resolve('./job'), { cwd: '/' })",
    });
    const { stderr } = await execute(process.execPath, [flag, 'app.js'], {
      cwd,
      env: { HTTPS_PROXY: proxy.url },
    });
    expect([stderr, origin.seen.map(proxy.carried)]).toEqual(['', [true]]);
  },
);

describe('the main entry', () => {
  const GET = (url) => `require('node:http').get('${url}', (response) => response.resume());`;

  test.each([
    ['-r', ['-r', 'proxywide'], ''],
    ['--import', ['--import=proxywide'], ''],
    ['-r by its path', ['--require', './node_modules/proxywide'], ''],
    ['-r in NODE_OPTIONS', [], '-r proxywide'],
  ])('under %s routes the program, and a fork in another folder', async (_, flags, NODE_OPTIONS) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const cwd = project({
      'job.js': GET(origin.http),
      'app.js': `require('./job'); require('node:child_process').fork(require.resolve('./job'), { cwd: '/' })`,
    });
    const env = { HTTP_PROXY: proxy.url, NODE_OPTIONS };
    const { stderr } = await execute(process.execPath, [...flags, 'app.js'], { cwd, env });
    expect([stderr, origin.seen.map(proxy.carried)]).toEqual(['', [true, true]]);
  });

  test('starts nothing when another preload imports it', async () => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const cwd = project({ 'set-up.js': "require('proxywide')", 'app.js': GET(origin.http) });
    const env = { HTTP_PROXY: proxy.url, NO_PROXY: '<-loopback>' };
    await execute(process.execPath, ['-r', './set-up.js', 'app.js'], { cwd, env });
    expect(origin.seen.map(proxy.carried)).toEqual([false]);
  });
});
