'use strict';
const fs = require('node:fs');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory, until } = require('../support/resources');
const { cliOnWindows, executeOnWindows, windowsNode } = require('../support/wine');

jest.setTimeout(120_000);

test('trace lists the command, and a daemon that it leaves keeps the relay until it ends', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const get = `require('node:http').get('${origin.http}', (response) => response.resume())`;
  const cwd = temporaryDirectory({
    'main.js': `${get}; console.log(JSON.parse(process.env.PROXYWIDE_RUN).trace);
      require('node:child_process').spawn(process.execPath, ['daemon.js'], { detached: true, stdio: 'ignore' }).unref();`,
    // It waits out the time for which the relay stays in any case.
    'daemon.js': `setTimeout(() => ${get}, 9000)`,
    'exists.js': 'console.log(require("node:fs").existsSync(process.argv[2]))',
  });
  const ended = await cliOnWindows(['trace', '--json=out.json', 'node', 'main.js'], {
    cwd,
    env: { HTTP_PROXY: proxy.url },
  });
  expect(ended).toMatchObject({ code: 0, stderr: expect.stringContaining('left something running') });
  const { connections } = JSON.parse(fs.readFileSync(`${cwd}/out.json`, 'utf8'));
  expect(connections).toMatchObject([{ host: 'origin.test', route: proxy.url, count: 1 }]);

  const exists = async () =>
    (await executeOnWindows(windowsNode(), ['exists.js', ended.stdout.trim()], { cwd })).stdout;
  expect(await exists()).toBe('true\n');
  await until(() => origin.seen.length === 2, 60_000);
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  await until(async () => (await exists()) === 'false\n', 60_000);
});
