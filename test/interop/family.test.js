'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { REGISTER, ROOT, cli, execute } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

const PARENT = `
if (process.argv[2]) require('proxywide').bootstrap(JSON.parse(process.argv[2]));
const { execSync, fork, spawnSync } = require('node:child_process');
const { once } = require('node:events');
const { Worker, SHARE_ENV } = require('node:worker_threads');
const child = require.resolve('./child.js');
const cwd = require('node:os').tmpdir();
(async () => {
  spawnSync(process.execPath, [child, 'spawn'], { cwd, stdio: 'inherit' });
  execSync('node "' + child + '" exec', { cwd, stdio: 'inherit' });
  execSync('npm run --silent --no-update-notifier child', { stdio: 'inherit' });
  await once(fork(child, ['fork'], { env: { ...process.env, NODE_OPTIONS: '--no-deprecation' } }), 'exit');
  spawnSync(process.execPath, [child, 'sync'], { env: { ...process.env, NODE_OPTIONS: '--pending-deprecation' }, stdio: 'inherit' });
  await once(new Worker(child, { argv: ['worker'] }), 'exit');
  await once(new Worker(child, { argv: ['shared'], env: SHARE_ENV }), 'exit');
})();`;
const WAYS = ['spawn', 'exec', 'npm', 'fork', 'sync', 'worker', 'shared'].map((way) => `/${way}`);

/** Runs a program that has the package under a path with a space, and says which children were proxied. */
async function runFamily(argsFor) {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy({ login: 'ada:x' })];
  const cwd = path.join(
    temporaryDirectory({
      'my app/package.json': JSON.stringify({ scripts: { child: 'node child.js npm' } }),
      'my app/parent.js': PARENT,
      'my app/child.js': `require('node:http').get('${origin.http}/' + process.argv[2], (reply) => reply.resume())`,
    }),
    'my app',
  );
  for (const name of ['package.json', 'register.js', 'dist'])
    fs.cpSync(path.join(ROOT, name), path.join(cwd, 'node_modules/proxywide', name), { recursive: true });
  const [args, env] = argsFor(proxy.url);
  expect(await execute(process.execPath, args, { cwd, env: { HOME: cwd, ...env } })).toMatchObject({
    code: 0,
    stderr: '',
  });
  expect(origin.seen.map((entry) => entry.path)).toEqual(WAYS);
  return origin.seen.filter(proxy.carried).map((entry) => entry.path);
}

const variables = (url) => ({ HTTP_PROXY: url, NO_PROXY: '<-loopback>' });

test.each(['-r', '--import'])('under %s, workers and children are routed', async (flag) => {
  expect(await runFamily((url) => [[flag, 'proxywide/register', 'parent.js'], variables(url)])).toEqual(WAYS);
});

test('children: true hands on the options', async () => {
  const options = (proxy) => JSON.stringify({ children: true, proxy, noProxy: ['<-loopback>'] });
  expect(await runFamily((url) => [['parent.js', options(url)]])).toEqual(WAYS);
});

test('bootstrap() routes workers and children that are Node itself, and leaves shells alone', async () => {
  const expected = WAYS.filter((way) => !['/exec', '/npm'].includes(way));
  expect(await runFamily((url) => [['parent.js', '{}'], variables(url)])).toEqual(expected);
});

describe.each(NODE_RELEASES.filter((release) => parseInt(release) >= 24))('on Node %s', (release) => {
  const node = nodePath(release);

  /** A folder in which `get.js` asks an origin for its first argument. */
  async function setUp(files, start = startProxy) {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await start({ login: 'ada:x' })];
    const get = `fetch('${origin.https}/' + process.argv[2]).then((reply) => reply.text())`;
    const cwd = temporaryDirectory({ 'get.js': get, ...files });
    const PATH = `${path.dirname(node)}:${process.env.PATH}`;
    const env = { PATH, PROXYWIDE_PROXY: proxy.url, NO_PROXY: '<-loopback>' };
    return { cwd, env, routes: () => origin.seen.map((entry) => [entry.path, proxy.carried(entry)]) };
  }

  test.each([
    ['under the preload', ['-r', REGISTER], ''],
    ['after bootstrap()', [], `require(${JSON.stringify(ROOT)}).bootstrap();`],
  ])('a program that starts itself anew by process.execve() %s is routed', async (_, flags, first) => {
    const again =
      "process.execve(process.execPath, ['node', 'get.js', 'again'], { ...process.env, NODE_OPTIONS: '--title=a' })";
    const { routes, ...options } = await setUp({ 'app.js': first + again });
    await execute(node, [...flags, 'app.js'], options);
    expect(routes()).toEqual([['/again', true]]);
  });

  test('a child under the permission model gets through a SOCKS proxy', async () => {
    const app = `const known = ['--permission', '--allow-net'].filter((flag) => process.allowedNodeEnvironmentFlags.has(flag));
      require('node:child_process').execFileSync('node', [...known, 'get.js', 'confined'])`;
    const { routes, ...options } = await setUp({ 'app.js': app }, startSocks);
    await execute(node, ['-r', `${copyPackage('proxywide')}/register.js`, 'app.js'], options);
    expect(routes()).toEqual([['/confined', true]]);
  });

  test('node.config.json holds for a child, and a Node that loses it to the preload warns', async () => {
    const args = ['--experimental-config-file=node.config.json', '-p', 'http.maxHeaderSize'];
    const { cwd, env } = await setUp({
      'node.config.json': JSON.stringify({ nodeOptions: { 'max-http-header-size': 22222 } }),
      'app.js': `require('node:child_process').spawnSync('node', ${JSON.stringify(args)}, { stdio: 'inherit' })`,
    });
    const options = { cwd, env: { ...env, NODE_OPTIONS: `--require ${REGISTER}` } };
    expect((await execute(node, ['app.js'], options)).stdout).toBe('22222\n');
    expect((await execute(node, args, options)).stderr).toContain('WARN_PROXY_ENV_FILE');
  });

  test('under run, a Node that has lost the preload is routed by its own support, and a worker by ours', async () => {
    const { routes, ...options } = await setUp({
      'build.sh': 'NODE_OPTIONS=--title=a node get.js lost; node --max-old-space-size=500 app.js',
      'app.js': "new (require('node:worker_threads').Worker)('./get.js', { argv: ['worker'] })",
    });
    await cli(['run', '--', 'sh', 'build.sh'], options);
    expect(routes()).toEqual([
      ['/lost', true],
      ['/worker', true],
    ]);
  });
});
