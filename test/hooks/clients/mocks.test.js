'use strict';
// nock and msw are in test/interop/mocks.test.js, on each Node release.
const { inChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');

describe.each(['proxywide', 'the other'])('when %s loads first', (first) => {
  test.each(['undici6', 'undici'])('MockAgent of %s works beside us', async (name) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const bodies = await inChild(
      async ({ proxywide, fetch }, { name, first, url }) => {
        if (first === 'proxywide') proxywide.bootstrap();
        const { MockAgent, setGlobalDispatcher } = require(name);
        const agent = new MockAgent();
        agent.get(url).intercept({ path: '/mocked' }).reply(200, 'mock').persist();
        setGlobalDispatcher(agent);
        // Node 26's fetch does not see the global dispatcher of undici 6.
        if (name === 'undici6' && parseInt(process.versions.node) >= 26)
          globalThis.fetch = require(name).fetch;
        const handle = proxywide.bootstrap();
        const bodies = [(await fetch(`${url}/mocked`)).body, (await fetch(`${url}/real`)).body.path];
        handle.stop();
        return [...bodies, (await fetch(`${url}/mocked`)).body];
      },
      { env: { ALL_PROXY: proxy.url }, input: { name, first, url: origin.https }, preload: false },
    );
    expect([bodies, origin.seen.map(proxy.carried), proxy.seen.length]).toEqual([
      ['mock', '/real', 'mock'],
      [true],
      1,
    ]);
  });

  test('an OpenTelemetry span names the origin, also after stop()', async () => {
    const [origin, proxy] = [
      await startOrigin({ name: 'localhost' }),
      await startProxy({ login: 'ada:hunter2' }),
    ];
    const spans = await inChild(
      async ({ proxywide, http, sleep }, { first, urls }) => {
        if (first === 'proxywide') proxywide.bootstrap();
        const { InMemorySpanExporter, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-base');
        const { NodeTracerProvider } = require('@opentelemetry/sdk-trace-node');
        const exporter = new InMemorySpanExporter();
        new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
        new (require('@opentelemetry/instrumentation-http').HttpInstrumentation)();
        const handle = proxywide.bootstrap();
        await http(`${urls.http}/a`).then(() => http(`${urls.https}/b`));
        handle.stop();
        await http(`${urls.http}/c`).then(() => sleep(20));
        return exporter.getFinishedSpans().map(({ attributes }) => attributes);
      },
      {
        env: { ALL_PROXY: proxy.url, NO_PROXY: '<-loopback>' },
        input: { first, urls: origin.urls },
        preload: false,
      },
    );
    expect(spans.map((span) => span['url.full'] ?? span['http.url'])).toEqual([
      `${origin.http}/a`,
      `${origin.https}/b`,
      `${origin.http}/c`,
    ]);
    expect(JSON.stringify(spans)).not.toMatch(/hunter2|YWRhOmh1bnRlcjI/);
    expect(origin.seen.map(proxy.carried)).toEqual([true, true, false]);
  });
});
