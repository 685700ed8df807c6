'use strict';
const fs = require('node:fs');
const { CLI, cli, execute, skipTestCa } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

skipTestCa();

const AWKWARD = 'ada\'s "$HOME" `id` * é';

test('in sh it routes Node in any folder, keeps NODE_OPTIONS, and changes nothing the second time', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const own = `${temporaryDirectory({ "it's $own.js": 'globalThis.own = "loaded"' })}/it's $own.js`;
  const script = `eval "$(node "$COPY/dist/cli.js" env)"; once=$(env); cd /
    node -e "fetch('${origin.http}').then(() => console.log(own))"
    cd - >/dev/null; eval "$(node "$COPY/dist/cli.js" env)"; test "$(env | grep NODE_OPTIONS)" = "$(echo_once)"`;
  const ended = await execute(
    'sh',
    ['-euc', `echo_once() { printf '%s\\n' "$once" | grep NODE_OPTIONS; }; ${script}`],
    {
      env: { COPY: copyPackage(AWKWARD), HTTP_PROXY: proxy.url, NODE_OPTIONS: `--require "${own}"` },
    },
  );
  expect(ended).toMatchObject({ code: 0, stdout: 'loaded\n', stderr: '' });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('a pasted line reads NODE_OPTIONS when it runs, and does nothing once the package is gone', async () => {
  const copy = copyPackage('proxywide');
  const { stdout: line } = await execute(process.execPath, [`${copy}/dist/cli.js`, 'env', 'bash']);
  const after = async (env) =>
    (await execute('sh', ['-euc', `${line} printenv NODE_OPTIONS`], { env })).stdout;
  expect(await after({})).toBe(`--require "${copy}/register.js"\n`);
  expect(await after({ NODE_OPTIONS: '--later' })).toBe(`--later --require "${copy}/register.js"\n`);
  fs.rmSync(`${copy}/register.js`);
  expect(await after({ NODE_OPTIONS: '--later' })).toBe('--later\n');
});

test('for a copy that may go, it advises the tarball, and no name on the registry', async () => {
  const copy = copyPackage('_npx');
  const { stderr } = await execute(process.execPath, [`${copy}/dist/cli.js`, 'env', 'sh']);
  expect(stderr).toMatch(/npx's cache.*tarball to npm install -g\.\n$/);
});

test('the shell is the one named, else the one that runs it, else SHELL', async () => {
  const env = { SHELL: '/usr/bin/fish', NODE_OPTIONS: '--title=a&b' };
  const ended = await Promise.all([
    cli(['env', '--shell=pwsh'], { env }),
    cli(['env', 'cmd'], { env }),
    execute('sh', ['-c', 'node "$0" env; true', CLI], { env }),
    cli(['env'], { env }),
  ]);
  const lines = [
    /\$env:NODE_OPTIONS = /,
    /^set NODE_OPTIONS=--title=a"&"b --require "/,
    /export /,
    /set -gx /,
  ];
  expect(ended.map(({ stdout }) => stdout)).toEqual(lines.map((line) => expect.stringMatching(line)));
});
