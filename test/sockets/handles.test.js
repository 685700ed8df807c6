'use strict';
const https = require('node:https');
const { inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { identity, listen } = require('../support/resources');
const { PROXY_KINDS, expectSurvival } = require('../support/stress');

test.each(PROXY_KINDS)('the process outlives %s that answers, closes and resets at odd times', (_, version) =>
  expectSurvival(version, { seed: 1, rounds: 12 }),
);

test('a PAC script loads over https from a name whose first address refuses', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const script = `function FindProxyForURL() { return 'PROXY ${proxy.address}' }`;
  const { port } = await listen(
    https.createServer(identity('origin'), (_, response) => response.end(script)),
  );
  await inChild(
    ({ http }, url) => {
      const addresses = ['127.0.0.9', '127.0.0.1'].map((address) => ({ address, family: 4 }));
      require('node:dns').lookup = (_, __, done) => process.nextTick(done, null, addresses);
      return http(url);
    },
    { env: { PROXYWIDE_PROXY: `pac+https://origin.test:${port}/` }, input: origin.http },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});
