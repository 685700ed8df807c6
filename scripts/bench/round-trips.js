'use strict';
const { inChild } = require('../../test/support/child');
const { startKdc } = require('../../test/support/kdc');
const { LOGIN, startDante, startMicrosocks, startSquid } = require('../../test/support/real-proxies');
const { nodePath, packagesPath } = require('../interop/install');
const { delayingLink } = require('./link');
const { printTable } = require('./report');

const ROUND_TRIP = 400;

async function count(label, proxy, origin, env) {
  const link = await delayingLink(proxy.port, ROUND_TRIP);
  const scenario = async ({ http }, urls) => {
    const times = [];
    for (const url of urls) {
      const started = performance.now();
      await http(url, { headers: { connection: 'close' } });
      times.push(performance.now() - started);
    }
    return times;
  };
  const PROXYWIDE_PROXY = proxy.url.replace(proxy.address, `localhost:${link.port}`);
  const options = { node: nodePath('24'), env: { PROXYWIDE_PROXY, NO_PROXY: '<-loopback>', ...env } };
  const times = await Promise.all(
    [origin.https, origin.http].map((url) => inChild(scenario, { ...options, input: [url, url] })),
  );
  return [label, ...times.flat().map((ms) => Math.floor(ms / ROUND_TRIP + 0.05))];
}

async function roundTrips({ origin, squid }) {
  const [basic, kdc] = [await startSquid({ auth: 'basic' }), await startKdc()];
  const asked = { PROXYWIDE_AUTH: LOGIN };
  const kinds = [
    ['HTTP proxy', squid],
    ['HTTPS proxy', await startSquid({ tls: true })],
    ['Basic, in the URL', basic],
    ['Basic, on a challenge', { ...basic, url: basic.address }, asked],
    ['Digest', await startSquid({ auth: 'digest' }), asked],
    ['NTLM', await startSquid({ auth: 'ntlm' }), asked],
    [
      'Negotiate',
      await startSquid({ auth: 'negotiate', ...kdc }),
      { ...kdc.env, NODE_PATH: `${packagesPath('kerberos')}/node_modules` },
    ],
    ['SOCKS4', await startDante('socks4')],
    ['SOCKS5', await startDante()],
    ['SOCKS5 with a login', await startMicrosocks()],
  ];
  const rows = [];
  for (const [label, proxy, env] of kinds) rows.push(await count(label, proxy, origin, env));
  printTable('Round trips to the first byte, on a new connection', [
    ['Route', 'https, first', 'https, later', 'http, first', 'http, later'],
    ...rows,
  ]);
}

module.exports = { 'round-trips': roundTrips };
