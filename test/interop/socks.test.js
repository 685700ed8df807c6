'use strict';
const dgram = require('node:dgram');
const { once } = require('node:events');
const { inChild } = require('../support/child');
const { startDante, startMicrosocks } = require('../support/real-proxies');
const { onClose } = require('../support/resources');

test.each(['socks5h', 'socks4'])('bind() accepts one connection through Dante as %s', async (scheme) => {
  const dante = await startDante(scheme);
  const result = await inChild(
    async ({ converse }) => {
      const binding = await require('proxywide/socks').bind({ host: '127.0.0.1' });
      const peer = require('node:net').connect({
        host: binding.host,
        port: binding.port,
        localAddress: '127.0.0.1',
      });
      peer.write('early');
      const { socket, host } = await binding.accept();
      const [heard] = await require('node:events').once(socket, 'data');
      socket.end('answer');
      return [binding.host, host, String(heard), await converse(peer, '')];
    },
    { env: { ALL_PROXY: dante.url }, preload: false },
  );
  expect(result).toEqual([dante.source, '127.0.0.1', 'early', 'answer']);
});

test('close() ends the wait of accept(), and blames no proxy', async () => {
  const error = await inChild(
    async ({ failure }) => {
      const binding = await require('proxywide/socks').bind({ host: '127.0.0.1' });
      binding.close();
      return failure(binding.accept());
    },
    { env: { ALL_PROXY: (await startDante()).url }, preload: false },
  );
  expect(error.name).toBe('AbortError');
});

test('associate() sends and receives datagrams through Dante', async () => {
  const [dante, echo] = [await startDante(), dgram.createSocket('udp4')];
  onClose(() => echo.close());
  echo.on('message', (data, from) => echo.send(`${data} from ${from.address}`, from.port, from.address));
  await once(echo.bind(0, '127.0.0.1'), 'listening');
  const { port } = echo.address();
  const result = await inChild(
    async (_, { port, proxy }) => {
      const { once } = require('node:events');
      const association = await (await import('proxywide/socks')).associate({ proxy });
      const [[data, from]] = await Promise.all([
        once(association, 'message'),
        association.send('ping', port, '127.0.0.1'),
      ]);
      association.close();
      await once(association, 'close');
      return [String(data), from];
    },
    { input: { port, proxy: dante.url }, preload: false },
  );
  expect(result).toEqual([`ping from ${dante.source}`, { host: '127.0.0.1', port }]);
});

test('a proxy that has neither command says so', async () => {
  const errors = await inChild(
    ({ failure }) => {
      const { associate, bind } = require('proxywide/socks');
      return Promise.all(
        [bind({ host: '127.0.0.1' }), associate(), associate({ proxy: 'http://proxy.test' })].map(failure),
      );
    },
    { env: { ALL_PROXY: (await startMicrosocks()).url }, preload: false },
  );
  expect(errors.map(({ code }) => code)).toEqual([
    'ERR_PROXY_REFUSED',
    'ERR_PROXY_REFUSED',
    'ERR_PROXY_CONFIG',
  ]);
});
