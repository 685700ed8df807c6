'use strict';
// A tool or library that shares its process with its user's preload.
const { inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');

test('a second bootstrap() ignores unset options, and refuses a misspelt one all the same', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const code = await inChild(
    async ({ proxywide, http }, { url, proxy }) => {
      proxywide.bootstrap({ proxy });
      proxywide.bootstrap({ proxy: undefined, timeout: 5000 });
      await http(url);
      return new Promise(() => proxywide.bootstrap({ prxy: undefined })).catch((error) => error.code);
    },
    { input: { url: origin.http, proxy: proxy.url }, preload: false },
  );
  expect([code, origin.seen.map(proxy.carried)]).toEqual(['ERR_PROXY_CONFIG', [true]]);
});

test('configure() returns its undo, after which the former proxy serves again', async () => {
  const [origin, users, tools] = [await startOrigin(), await startProxy(), await startProxy()];
  await inChild(
    async ({ proxywide, fetch }, { url, proxy }) => {
      const undo = proxywide.bootstrap().configure({ proxy });
      await fetch(url);
      undo();
      await fetch(url);
    },
    { env: { HTTPS_PROXY: users.url }, input: { url: origin.https, proxy: tools.url } },
  );
  expect([origin.seen.map(tools.carried), origin.seen.map(users.carried)]).toEqual([
    [true, false],
    [false, true],
  ]);
});

test("a library's stop() takes back its own options, and leaves those of the app and the preload", async () => {
  const origin = await startOrigin();
  const proxies = [await startProxy(), await startProxy(), await startProxy()];
  const { stderr } = await runScenario(
    async ({ proxywide, http }, { url, proxies }) => {
      const app = proxywide.bootstrap({ proxy: proxies[1] });
      const library = proxywide.bootstrap({ timeout: 5000 });
      library.configure({ proxy: proxies[2] });
      for (const handle of [library, app, app, app]) await http(url).then(() => handle.stop());
    },
    {
      env: { HTTP_PROXY: proxies[0].url },
      input: { url: origin.http, proxies: proxies.map(({ url }) => url) },
    },
  );
  const routes = origin.seen.map((entry) => proxies.findIndex(({ carried }) => carried(entry)));
  expect([routes, stderr]).toEqual([[2, 1, 0, 0], '']);
});
