'use strict';
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const os = require('node:os');
const path = require('node:path');

const closers = [];

/** Registers something to close when the test ends. */
function onClose(close) {
  closers.push(close);
}

async function closeAll() {
  for (const close of closers.splice(0).reverse()) await close();
}

/** Takes what is registered so far away from the next test's end, for a `beforeAll`. */
function keepOpen() {
  const kept = closers.splice(0);
  return () => (closers.push(...kept), closeAll());
}

const usedPorts = new Set();

/**
 * Listens on a port that this test file has not had. The package remembers a proxy by its address, so in a child that
 * serves a whole file, a new proxy on an old port would inherit the old one's logins.
 */
async function listenOnNewPort(server, host) {
  await once(server.listen(0, host), 'listening');
  const { port } = server.address();
  if (!usedPorts.has(port)) return (usedPorts.add(port), port);
  await new Promise((resolve) => server.close(resolve));
  return listenOnNewPort(server, host);
}

/** Listens on loopback until the test ends. `sockets` are the connections that are open; `from` has the address of each. */
async function listen(server, host = '127.0.0.1') {
  const state = { sockets: new Set(), connections: 0, from: [] };
  server.on('connection', (socket) => {
    state.connections++;
    state.from.push(socket.remoteAddress);
    state.sockets.add(socket.on('error', () => {}).on('close', () => state.sockets.delete(socket)));
  });
  const port = await listenOnNewPort(server, host);
  const close = () => {
    for (const socket of state.sockets) socket.destroy();
    server.close();
  };
  onClose(close);
  const stopListening = () => server.close();
  return Object.assign(state, {
    port,
    close,
    stopListening,
    address: `${net.isIPv6(host) ? `[${host}]` : host}:${port}`,
  });
}

/** A TCP server that does what `onConnection` says, for proxies that misbehave. */
function rawServer(onConnection) {
  return listen(net.createServer({ noDelay: true }, onConnection));
}

/** A front for `server` that lets it serve so many connections at a time. The others are accepted, and wait. */
function withPlaces(server, places) {
  const waiting = [];
  let free = places;
  const admit = () => {
    for (; free > 0 && waiting.length > 0; free--)
      server.emit(
        'connection',
        waiting
          .shift()
          .on('close', () => (free++, admit()))
          .resume(),
      );
  };
  return net.createServer({ pauseOnConnect: true }, (socket) => (waiting.push(socket), admit()));
}

/**
 * A port on which nothing listens. It is left with a connection in TIME_WAIT, so for a minute the system gives it to no
 * test that runs beside this one. A server that asks for it by number still gets it.
 */
async function closedPort() {
  const server = net.createServer((socket) => socket.end());
  const port = await listenOnNewPort(server, '127.0.0.1');
  await once(net.connect(port, '127.0.0.1').resume(), 'close');
  await once(server.close(), 'close');
  return port;
}

/** A directory with these files in it. */
function temporaryDirectory(files = {}) {
  const directory = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'proxywide-')));
  onClose(() => fs.rmSync(directory, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(directory, name)), { recursive: true });
    fs.writeFileSync(path.join(directory, name), content);
  }
  return directory;
}

/** Waits until `check` is true. */
async function until(check, limit = 10_000) {
  for (const end = Date.now() + limit; !(await check());) {
    if (Date.now() > end) throw new Error(`Still false after ${limit} ms: ${check}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

const certificatePath = (name) => path.join(__dirname, 'certificates', `${name}.pem`);
const certificate = (name) => fs.readFileSync(certificatePath(name), 'utf8');
const identity = (name) => ({
  cert: certificate(name),
  key: fs.readFileSync(certificatePath(name).replace(/pem$/, 'key'), 'utf8'),
});

module.exports = {
  onClose,
  closeAll,
  keepOpen,
  listen,
  rawServer,
  withPlaces,
  closedPort,
  temporaryDirectory,
  until,
  certificatePath,
  certificate,
  identity,
};
