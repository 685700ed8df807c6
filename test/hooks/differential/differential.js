'use strict';
// Runs the probes without the package and with it, and holds the two to be the same.
const tls = require('node:tls');
const { inChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy, startSocks } = require('../../support/proxy');
const { identity, keepOpen, listen, rawServer } = require('../../support/resources');

async function startTargets() {
  const origin = await startOrigin({ name: 'localhost' });
  const inner = tls.createServer(identity('origin'), (socket) => socket.end('inside'));
  const outer = tls.createServer(identity('origin'), (socket) => inner.emit('connection', socket));
  const at = ({ port }) => ({ host: 'localhost', port });
  const input = {
    urls: origin.urls,
    tcp: origin.tcp,
    secure: { ...at({ port: origin.ports.https }), servername: 'localhost' },
    nested: at(await listen(outer)),
    endsFirst: at(await rawServer((socket) => socket.resume().end('bye'))),
    hangsUp: at(await rawServer((socket) => socket.resume().end())),
  };
  return { origin, input };
}

/** Takes out the differences that docs/errors.md lists for a routed connection. */
function withoutListed(results) {
  const isListed = (item) => typeof item === 'string' && /^(lookup|connectionAttempt)/.test(item);
  return JSON.parse(JSON.stringify(results), (_, value) =>
    Array.isArray(value) ? value.filter((item) => !isListed(item)) : value,
  );
}

const routed = (proxy) => ({ PROXYWIDE_PROXY: proxy, PROXYWIDE_SOCKETS: 'route', NO_PROXY: '<-loopback>' });

/** With `idleOnly`, the routes are left to the interop tests. */
function describeDifferences({ node, idleOnly } = {}) {
  let origin, input, bare, close;
  const run = (options) =>
    inChild((_, targets) => require('./test/hooks/differential/probes').runProbes(targets), {
      node,
      input,
      ...options,
      // One address, so that Node does not replace a handle that TLS has been put on.
      flags: ['--no-network-family-autoselection', '--dns-result-order=ipv4first'],
    });
  beforeAll(async () => {
    ({ origin, input } = await startTargets());
    bare = await run({ preload: false });
    close = keepOpen();
  });
  afterAll(() => close?.());

  test('every probe runs to its end without the package', () => {
    expect(Object.entries(bare).filter(([, result]) => /^(threw|no end)/.test(result))).toEqual([]);
  });

  test('with no proxy set, a program sees no difference', async () => {
    expect(await run({})).toEqual(bare);
  });

  if (idleOnly) return;

  test('for a bypassed host, a program sees no difference', async () => {
    const proxy = await startProxy();
    const env = { ALL_PROXY: proxy.url, PROXYWIDE_SOCKETS: 'route' };
    expect([await run({ env }), proxy.connections]).toEqual([bare, 0]);
  });

  test("on a PAC script's DIRECT, a program sees no difference", async () => {
    expect(await run({ env: routed('pac+data:,function FindProxyForURL() { return "DIRECT" }') })).toEqual(
      bare,
    );
  });

  test.each([
    ['an HTTP proxy', startProxy],
    ['an HTTPS proxy', () => startProxy({ tls: { allowHalfOpen: true } })],
    ['SOCKS', startSocks],
  ])('through %s, a program sees only the listed differences', async (_, start) => {
    const [proxy, before] = [await start(), origin.seen.length];
    expect(withoutListed(await run({ env: routed(proxy.url) }))).toEqual(withoutListed(bare));
    expect(origin.seen.slice(before).filter((entry) => !proxy.carried(entry))).toEqual([]);
  });
}

module.exports = { describeDifferences };
