'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { ROOT, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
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

test('bootstrap() leaves children alone by default', async () => {
  expect(await runFamily((url) => [['parent.js', '{}'], variables(url)])).toEqual([]);
});
