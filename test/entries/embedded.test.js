'use strict';
// A tool or library that shares its process with its user's preload.
const { inChild, runScenario } = require('../support/child');
const fc = require('../support/fast-check');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { OptionHistory } = require('../../src/settings/history');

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

test('in any order of calls and undos, the options are those of the calls that stand', () => {
  const changes = fc.dictionary(fc.constantFrom('a', 'b', 'c'), fc.option(fc.nat(9), { nil: undefined }));
  fc.assert(
    fc.property(fc.array(fc.oneof(changes, fc.nat(5)), { maxLength: 20 }), (steps) => {
      const options = { a: 'first' };
      const history = new OptionHistory(options);
      const calls = [];
      for (const step of steps) {
        if (typeof step === 'object')
          calls.push({ step, undo: history.apply(step, (all) => Object.assign(options, all)) });
        else if (calls[step]) Object.assign(calls[step], { step: {} }).undo();
        expect(options).toEqual(Object.assign({ a: 'first' }, ...calls.map((call) => call.step)));
      }
    }),
  );
});

test.each([
  ['the preload, with a proxy', true, { HTTPS_PROXY: 'http://127.0.0.1:9' }, ['WARN_PROXY_STOPPED']],
  ['the preload, with no proxy', true, {}, []],
  ['its own bootstrap()', false, { HTTPS_PROXY: 'http://127.0.0.1:9' }, []],
])('stop() of %s warns only if a user loses a proxy', async (_, preload, env, codes) => {
  const { stderr } = await runScenario(
    ({ proxywide }) => {
      const handle = proxywide.bootstrap();
      handle.stop();
      handle.stop();
    },
    { preload, env },
  );
  expect(stderr.match(/WARN_\w+/g) ?? []).toEqual(codes);
});
