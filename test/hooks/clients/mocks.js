'use strict';
const { runScenario } = require('../../support/child');

/** Mocks one path, and asks for it, for another and for it again. Then it stops us, and asks once more. */
async function scenario({ clients, proxywide }, { mock, first, urls }) {
  const bases = [urls.http, urls.https];
  const start = {
    nock(name) {
      const nock = require(name).default ?? require(name);
      for (const base of bases)
        nock(base, { allowUnmocked: true }).persist().get('/mocked').reply(200, 'mock');
    },
    msw() {
      const { http } = require('msw');
      const server = require('msw/node').setupServer(http.get('*/mocked', () => new Response('mock')));
      server.listen({ onUnhandledRequest: 'bypass' });
    },
  }[mock.replace(/\d+/, '')];
  if (first === 'proxywide') proxywide.bootstrap();
  start(mock);
  const handle = proxywide.bootstrap();
  const ask = async (path) => {
    const bodies = [];
    for (const base of bases)
      for (const get of Object.values(clients)) bodies.push((await get(base + path)).body);
    return bodies.map((body) => body.path ?? body);
  };
  const results = [await ask('/mocked'), await ask('/real')];
  for (const base of bases) results.push((await clients.http(`${base}/?bytes=3000000`)).body.length);
  results.push(await ask('/mocked'));
  handle.stop();
  return [...results, await ask('/mocked')];
}

/** A mocked call never reaches the proxy, an unmocked one is proxied once, and the mock outlives `stop()`. */
async function expectMockWorks({ mock, first, origin, proxy, ...options }) {
  const before = origin.seen.length;
  const { result, stderr } = await runScenario(scenario, {
    ...options,
    preload: false,
    input: { mock, first, urls: origin.urls },
  });
  const [mocked, real] = [Array(4).fill('mock'), Array(4).fill('/real')];
  expect(result).toEqual([mocked, real, 3_000_000, 3_000_000, mocked, mocked]);
  expect(stderr).not.toContain('MaxListeners');
  expect(origin.seen.slice(before).map(proxy.carried)).toEqual(Array(6).fill(true));
}

module.exports = { expectMockWorks };
