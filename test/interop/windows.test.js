'use strict';
const { WINDOWS_RELEASES } = require('../../scripts/interop/wine');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { onWindows } = require('../support/wine');

jest.setTimeout(120_000);

test.each(WINDOWS_RELEASES)('on Node %s, a worker follows Https_Proxy', async (release) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const platform = await onWindows(
    async ({ fetch }, url) => {
      await fetch(url);
      const { Worker } = require('node:worker_threads');
      const worker = new Worker(`fetch('${url}').then((reply) => reply.text())`, { eval: true });
      await require('node:events').once(worker, 'exit');
      return process.platform;
    },
    { release, input: origin.https, env: { Https_Proxy: proxy.url } },
  );
  expect([platform, origin.seen.map(proxy.carried)]).toEqual(['win32', [true, true]]);
});
