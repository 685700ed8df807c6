'use strict';
// Runs app.js under the preload, and prints each request with the route that the proxies saw.
const { execFile } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const https = require('node:https');
const path = require('node:path');
const { promisify } = require('node:util');
const { createRelay } = require('../..');

const root = path.join(__dirname, '..', '..');
const certificates = path.join(root, 'test/support/certificates');

async function startOrigin(scheme, onRequest) {
  const read = (name) => fs.readFileSync(path.join(certificates, name));
  const server =
    scheme === 'https'
      ? https.createServer({ cert: read('origin.pem'), key: read('origin.key') })
      : http.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `${scheme}://localhost:${server.address().port}`;
  // Each request gets a connection of its own, so that a proxy has to let each one pass.
  server.on(
    'request',
    (request, response) => (onRequest(url + request.url), response.setHeader('connection', 'close').end()),
  );
  return { url, close: () => server.close() };
}

async function startProxy(name, onRequest) {
  const filter = ({ method, host, port }) => (onRequest(`${name} saw ${method} ${host}:${port}`), true);
  const relay = createRelay({ proxy: 'direct', filter });
  return { port: (await relay.listen()).port, close: () => relay.close() };
}

async function main() {
  const sightings = [];
  const saw = (line) => sightings.push(line);
  const arrived = (url) =>
    console.log(`  ${url.padEnd(35)} ${sightings.splice(0).join(', ') || 'no proxy saw it'}`);
  const origins = [await startOrigin('http', arrived), await startOrigin('https', arrived)];
  const [web, socks] = [await startProxy('the HTTP proxy', saw), await startProxy('the SOCKS proxy', saw)];
  // Loopback goes direct unless NO_PROXY holds <-loopback>.
  const runs = [
    { HTTP_PROXY: `127.0.0.1:${web.port}`, HTTPS_PROXY: `127.0.0.1:${web.port}`, NO_PROXY: '<-loopback>' },
    { ALL_PROXY: `socks5h://127.0.0.1:${socks.port}`, NO_PROXY: '<-loopback>' },
    { ALL_PROXY: `socks5h://127.0.0.1:${socks.port}`, NO_PROXY: 'localhost' },
  ];
  const args = ['-r', './register', 'scripts/demo/app.js'];
  for (const variables of runs) {
    const shown = Object.entries(variables).map(([name, value]) => `${name}='${value}'`);
    console.log(`\n$ ${shown.join(' ')} node ${args.join(' ')}`);
    const env = { ...variables, PROXYWIDE_CA: path.join(certificates, 'ca.pem') };
    await promisify(execFile)(process.execPath, [...args, ...origins.map(({ url }) => url)], {
      cwd: root,
      env,
    });
  }
  for (const server of [...origins, web, socks]) await server.close();
}

main();
