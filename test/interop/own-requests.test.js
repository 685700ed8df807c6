'use strict';
// Node's HTTP client refuses a socket with unread bytes. On a busy machine, those of a TLS handshake arrive in time for that.
const https = require('node:https');
const { NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { CLI, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { identity, listen, temporaryDirectory } = require('../support/resources');

const STALL = `require('node:diagnostics_channel').subscribe('http.client.request.created', () =>
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300))`;

test.each(NODE_RELEASES.slice(1))(
  'on Node %s, a PAC download and doctor outlast a stall between making a request and giving it its socket',
  async (release) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const script = `function FindProxyForURL() { return 'PROXY ${proxy.address}' }`;
    const { port } = await listen(
      https.createServer(identity('origin'), (_, response) => response.end(script)),
    );
    const stall = `${temporaryDirectory({ 'stall.js': STALL })}/stall.js`;
    const env = { PROXYWIDE_PROXY: `pac+https://localhost:${port}/a.pac` };
    const { stdout } = await execute(
      nodePath(release),
      ['-r', stall, CLI, 'doctor', '--json', origin.https],
      { env },
    );
    expect(JSON.parse(stdout).steps.filter(({ ok }) => !ok)).toEqual([]);
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  },
);
