'use strict';
const { cli, inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { without } = require('../support/take-away');

/** Node's own clients and one private dispatcher, through a change of proxy and back to none. */
async function useNodesClients({ http, fetch, moduleFor }, { urls, proxies }) {
  const undici = require('undici');
  const dispatcher = new undici.Agent();
  for (const proxy of proxies) {
    process.env.PROXYWIDE_PROXY = proxy;
    for (const url of [urls.http, urls.https]) {
      await http(`${url}/global`);
      await http(`${url}/own`, { agent: new (moduleFor(url).Agent)() });
      await fetch(`${url}/fetch`);
      await fetch(`${url}/stream`, { method: 'POST', body: new Blob(['body']).stream(), duplex: 'half' });
    }
    const socket = new (require('ws'))(`${urls.wss}/ws`);
    await require('node:events')
      .once(socket, 'open')
      .then(() => socket.terminate());
    const session = require('node:http2').connect(urls.h2c);
    await session
      .request({ ':path': '/h2c' })
      .end()
      .toArray()
      .then(() => session.close());
    await (await undici.request(`${urls.https}/private`, { dispatcher, reset: true })).body.json();
  }
}

async function expectRoutedWithout(parts, options) {
  const [origin, first, second] = [
    await startOrigin({ name: 'localhost' }),
    await startProxy(),
    await startSocks(),
  ];
  const input = { urls: origin.urls, proxies: ['direct', first.url, second.url, 'direct'] };
  await inChild(useNodesClients, { ...options, ...without(parts, { NO_PROXY: '<-loopback>' }), input });
  const routes = origin.seen.map(
    (entry) => `${entry.path} ${first.carried(entry) ? 1 : second.carried(entry) ? 2 : '-'}`,
  );
  const paths = [
    'global',
    'own',
    'fetch',
    'stream',
    'global',
    'own',
    'fetch',
    'stream',
    'ws',
    'h2c',
    'private',
  ];
  expect(routes).toEqual(['-', 1, 2, '-'].flatMap((route) => paths.map((path) => `/${path} ${route}`)));
}

/** What doctor notes about a Node that lacks these parts. */
async function doctorsNotes(parts) {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const { flags, env } = without(parts, { HTTPS_PROXY: proxy.url });
  const { stdout, stderr } = await cli(['doctor', '--json', origin.https], {
    env: { ...env, NODE_OPTIONS: flags.join(' ') },
  });
  expect(stderr).toBe('');
  return JSON.parse(stdout).notes;
}

module.exports = { expectRoutedWithout, doctorsNotes };
