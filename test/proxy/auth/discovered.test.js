'use strict';
// Anyone on the network can be a proxy that auto-detection has found.
const { ConnectionSetup } = require('../../../src/proxy/tunnel/setup');
const { Router } = require('../../../src/routing/router');
const { proxyServer } = require('../../../src/settings/host');
const { Config } = require('../../../src/settings/config');
const { startLoginProxy } = require('../../support/login-proxy');
const { rawServer } = require('../../support/resources');

const LOGIN = 'CORP\\ada:secret';

/** Gives a function that opens a tunnel through the proxy, and resolves to 'ok' or the error's message. */
function clientOf(scheme, { address }, auth) {
  const { settings } = new Router(new Config({ auth }));
  const proxy = proxyServer(scheme, { host: '127.0.0.1', port: Number(address.split(':')[1]) });
  return (isDiscovered) => {
    const setup = new ConnectionSetup({ settings, target: { scheme: 'tcp', host: 'a.test', port: 443 } });
    return setup.tunnel({ routes: [[{ ...proxy, isDiscovered }]], reason: 'a script', key: 'key' }).then(
      (socket) => (socket.destroy(), 'ok'),
      (error) => error.message,
    );
  };
}

test.each([
  ['Basic', LOGIN],
  ['Basic', () => LOGIN],
  ['Bearer', 'Bearer secret'],
])('it gets no %s login from %p, also where one has worked at that address', async (scheme, auth) => {
  const proxy = await startLoginProxy([scheme], { judge: () => 'right' });
  const open = clientOf('http', proxy, auth);
  const refusal = expect.stringContaining('set PROXYWIDE_PROXY to wpad');
  expect([await open(true), await open(false), await open(true)]).toEqual([refusal, 'ok', refusal]);
  expect(proxy.schemes()).toEqual(['none', 'none', scheme, 'none']);
});

test.each(['NTLM', 'Digest'])('it can still be logged in to by %s', async (scheme) => {
  const proxy = await startLoginProxy(['Basic', scheme]);
  expect(await clientOf('http', proxy, LOGIN)(true)).toBe('ok');
});

test('it gets no SOCKS5 password, also if it picks that method unoffered', async () => {
  let received = '';
  const proxy = await rawServer((socket) =>
    socket.on('data', (bytes) => {
      received += bytes;
      socket.write(bytes[0] === 5 ? Buffer.of(5, 2) : Buffer.of(1, 1));
    }),
  );
  const open = clientOf('socks5h', proxy, LOGIN);
  expect(await open(true)).toContain('set PROXYWIDE_PROXY to wpad');
  expect(received).not.toContain('secret');
  await open(false);
  expect(received).toContain('secret');
});
