'use strict';
// Small programs over the documented options and methods of net, tls, http, https, http2 and undici. Each returns
// what it could observe. This file runs in a child process, with the package or without it.
const { AsyncLocalStorage } = require('node:async_hooks');
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const net = require('node:net');
const tls = require('node:tls');

const PROPERTIES = ['connecting', 'pending', 'readyState', 'destroyed', 'allowHalfOpen', 'timeout'];
const TLS_PROPERTIES = ['encrypted', 'authorized', 'authorizationError', 'alpnProtocol', 'servername'];
/** These depend on how the network cuts the bytes up, or on when a session ticket comes. */
const UNSTEADY =
  /^(data|readable|resume|pause|drain|prefinish|session|keylog|newListener|removeListener|_tlsError)$/;
const REQUEST = 'GET /?bytes=5 HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n';

const turn = () => new Promise((resolve) => setImmediate(resolve));
const closed = (emitter) => new Promise((resolve) => emitter.once('close', resolve));
const describe = (error) => (error instanceof Error ? `${error.name} ${error.code}` : error);
const text = async (stream) => (await stream.toArray()).join('');

function state(socket) {
  const names = [...PROPERTIES, ...(socket.encrypted ? TLS_PROPERTIES : [])];
  return {
    ...Object.fromEntries(names.map((name) => [name, socket[name] ?? null])),
    bufferSize: typeof socket.bufferSize,
    class: [socket.constructor.name, socket instanceof net.Socket],
    peer: [socket.remoteFamily, socket.remotePort],
    hasLocal: [typeof socket.localAddress, typeof socket.localPort, typeof socket.address().port],
    listeners: Object.fromEntries(
      socket
        .eventNames()
        .filter((name) => name !== 'newListener')
        .map((name) => [String(name), socket.listenerCount(name)])
        .sort(),
    ),
  };
}

/** Records events without a listener, which would itself be a difference. */
function watch(emitter, skip) {
  const events = [];
  const { emit } = emitter;
  const value = (name, first, ...rest) => {
    if (typeof name === 'string' && !UNSTEADY.test(name) && !skip?.test(name))
      events.push(name === 'error' ? `error ${describe(first)}` : name === 'close' ? `close ${first}` : name);
    return emit.call(emitter, name, first, ...rest);
  };
  Object.defineProperty(emitter, 'emit', { value, configurable: true, writable: true });
  return events;
}

function netProbes({ tcp, endsFirst, hangsUp }) {
  const greeted = (socket) => once(socket, 'data');
  const closing = async (act, options, to = tcp) => {
    const socket = net.connect({ ...to, ...options });
    const events = watch(socket.on('error', () => {}));
    await Promise.all([act(socket), closed(socket)]);
    // A look-up for a socket that is closed at once may end before or after it.
    const steady = events.filter((name) => name !== 'lookup' || events.includes('connect'));
    return {
      events: steady,
      read: socket.bytesRead,
      written: socket.bytesWritten,
      readyState: socket.readyState,
    };
  };
  return {
    async 'an echo'() {
      const socket = net.connect(tcp.port, tcp.host);
      const [events, early] = [watch(socket), { ...state(socket), listeners: undefined }];
      await greeted(socket);
      const open = state(socket);
      await once(socket.write('ping') && socket, 'data');
      const counts = [socket.bytesRead, socket.bytesWritten];
      await closed(socket.end());
      return { events, early, open, counts };
    },
    'writes and end() while connecting': () => closing((socket) => socket.end('ping').resume()),
    'destroy() while connecting': () => closing((socket) => socket.destroy()),
    'destroy(error) when open': () =>
      closing(async (socket) => (await greeted(socket), socket.destroy(new RangeError()))),
    'resetAndDestroy()': () => closing(async (socket) => (await greeted(socket), socket.resetAndDestroy())),
    'a signal while connecting'() {
      const controller = new AbortController();
      return closing(() => controller.abort(), { signal: controller.signal });
    },
    'a peer that hangs up at once': () => closing((socket) => socket.resume(), {}, hangsUp),
    'a peer that ends first, with allowHalfOpen': () =>
      closing(
        async (socket) => (await once(socket.resume(), 'end'), socket.end()),
        { allowHalfOpen: true },
        endsFirst,
      ),
    'an idle timeout': () =>
      closing(
        async (socket) => (
          await greeted(socket),
          await once(socket.setTimeout(20), 'timeout'),
          socket.destroy()
        ),
      ),
    async onread() {
      const parts = [];
      const callback = (size, buffer) => void parts.push(buffer.toString('latin1', 0, size));
      await closed(net.connect({ ...tcp, onread: { buffer: Buffer.alloc(4), callback } }).end('ping'));
      return parts.join('');
    },
    async 'pause() and setEncoding() while connecting'() {
      const socket = net.connect(tcp).pause().setEncoding('hex');
      await once(socket, 'connect');
      return [socket.isPaused(), await text(socket.end())];
    },
    async 'connect() on one socket twice'() {
      const socket = new net.Socket();
      const greetings = [];
      for (let round = 0; round < 2; round++) {
        greetings.push(String(await greeted(socket.connect(tcp))), socket.bytesRead);
        await closed(socket.end());
      }
      return greetings;
    },
    async 'unref() while connecting'() {
      const socket = net.connect(tcp).unref();
      const alive = setInterval(() => {}, 1000);
      return String(await greeted(socket).finally(() => clearInterval(alive)));
    },
    'options that Node refuses': () =>
      [
        { lookup: 1 },
        { localAddress: 'x' },
        { autoSelectFamily: 1 },
        { port: -1 },
        { keepAliveInitialDelay: 'x' },
      ].map((bad) => {
        try {
          return void net.connect({ ...tcp, ...bad }).destroy();
        } catch (error) {
          return describe(error);
        }
      }),
  };
}

function tlsProbes({ secure, nested }) {
  const talk = async (socket) => {
    const events = watch(
      socket.on('error', () => {}),
      /^(finish|end)$/,
    );
    const outcome = await once(socket, 'secureConnect').then(
      async () => [
        state(socket),
        socket.getProtocol(),
        socket.getPeerCertificate().subject.CN,
        (socket.write(REQUEST), (await text(socket)).slice(0, 12)),
      ],
      describe,
    );
    return {
      outcome,
      events: events.filter((name) => !/^(close|error AbortError)/.test(name)),
      written: socket.bytesWritten,
    };
  };
  return {
    'TLS with ALPN': () => talk(tls.connect({ ...secure, ALPNProtocols: ['http/1.1'] })),
    'TLS to an unknown issuer': () => talk(tls.connect({ ...secure, ca: [] })),
    'TLS that is not verified': () => talk(tls.connect({ ...secure, ca: [], rejectUnauthorized: false })),
    'TLS under a wrong name': () => talk(tls.connect({ ...secure, servername: 'wrong.example' })),
    'TLS to an address': () =>
      talk(tls.connect({ port: secure.port, host: '127.0.0.1', maxVersion: 'TLSv1.2' })),
    'TLS on a connecting socket': () => talk(tls.connect({ ...secure, socket: net.connect(secure) })),
    'TLS on a connecting TLS socket': () =>
      text(tls.connect({ servername: 'localhost', socket: tls.connect(nested) })),
    async 'TLS with a session and a key log'() {
      const first = tls.connect({ ...secure, maxVersion: 'TLSv1.2' });
      const [[line], [session]] = await Promise.all([once(first, 'keylog'), once(first, 'session')]);
      const second = tls.connect({ ...secure, session, maxVersion: 'TLSv1.2' });
      await once(second, 'secureConnect');
      const reused = second.isSessionReused();
      [first, second].forEach((socket) => socket.destroy());
      return [String(line).split(' ')[0], reused];
    },
  };
}

function httpProbes(module, url) {
  const { hostname: host, port, protocol } = new URL(url);
  const send = (options, path = '/?bytes=5') => module.request(url + path, options).end();
  const body = async (request) => text((await once(request, 'response'))[0]);
  const ending = async (request, act) => {
    const events = watch(
      request.on('error', () => {}),
      /^finish$/,
    );
    await Promise.all([act?.(request), closed(request)]);
    return events;
  };
  const probes = {
    async 'a request'() {
      const request = send({ agent: new module.Agent({ keepAlive: true }) });
      const [events, keys] = [watch(request), Object.keys(request)];
      const [socket] = await once(request, 'socket');
      const socketEvents = watch(socket);
      const [response, open, written, listeners] = await new Promise((resolve) =>
        request.once('response', (answer) =>
          resolve([answer, state(socket), socket.bytesWritten, request.eventNames().map(String)]),
        ),
      );
      await Promise.all([text(response), closed(request)]).then(turn);
      const idle = state(socket);
      await closed(socket.destroy());
      return {
        events,
        socketEvents,
        keys,
        listeners,
        open,
        idle,
        written: [written, socket.bytesWritten],
        headers: request.getHeaders(),
      };
    },
    async "an agent's pools"() {
      const agent = new module.Agent({ keepAlive: true, maxSockets: 2 });
      const name = agent.getName({ host, port, servername: host });
      const sizes = () =>
        [agent.sockets, agent.freeSockets, agent.requests].map((pools) => [
          Object.keys(pools).length,
          pools[name]?.length,
        ]);
      const requests = [1, 2, 3, 4].map(() => send({ agent }));
      const busy = sizes();
      await Promise.all(requests.map(body)).then(turn);
      const [idle, again] = [sizes(), send({ agent })];
      await body(again).then(turn);
      const result = {
        busy,
        idle,
        reused: again.reusedSocket,
        total: agent.totalSocketCount,
        listeners: agent.eventNames(),
        keys: Object.keys(agent),
      };
      agent.destroy();
      return result;
    },
    'destroy() at once': () => ending(send({ agent: false }), (request) => request.destroy()),
    'an aborted signal': () => ending(send({ agent: false, signal: AbortSignal.abort() })),
    'setTimeout()': () =>
      ending(send({ agent: false }, '/?delay=60000'), async (request) => {
        await once((await once(request, 'socket'))[0], protocol === 'https:' ? 'secureConnect' : 'connect');
        await once(request.setTimeout(20), 'timeout');
        request.destroy();
      }),
    async 'Expect, and headers as an array'() {
      const headers = ['Host', `${host}:${port}`, 'Expect', '100-continue', 'Content-Length', '4'];
      const request = module.request(url, { method: 'POST', headers, agent: false });
      await once(request, 'continue');
      return JSON.parse(await body(request.end('body'))).size;
    },
    async 'a context that follows each request on one socket'() {
      const [storage, agent, seen] = [
        new AsyncLocalStorage(),
        new module.Agent({ keepAlive: true, maxSockets: 1 }),
        [],
      ];
      const get = (done) =>
        send({ agent }).on(
          'response',
          (response) => (
            seen.push(storage.getStore()),
            response.resume().on('end', () => done(seen.push(storage.getStore())))
          ),
        );
      for (const id of [1, 2]) await new Promise((resolve) => storage.run(id, get, resolve)).then(turn);
      agent.destroy();
      return seen;
    },
    async 'an upgraded socket'() {
      const headers = {
        connection: 'upgrade',
        upgrade: 'websocket',
        'sec-websocket-version': 13,
        'sec-websocket-key': 'A'.repeat(22) + '==',
      };
      const [, socket] = await once(send({ headers, agent: new module.Agent() }), 'upgrade');
      const result = [state(socket), socket.bytesRead, socket.bytesWritten];
      socket.destroy();
      return result;
    },
    async 'addRequest() for an object that is no request'() {
      const agent = new module.Agent();
      const socket = await new Promise((onSocket) =>
        agent.addRequest({ getHeader() {}, onSocket }, { host, port }),
      );
      await once(socket, 'connect');
      return socket.destroy().constructor.name;
    },
  };
  return Object.fromEntries(Object.entries(probes).map(([name, probe]) => [`${protocol} ${name}`, probe]));
}

function http2Probes({ h2c, https: secure }) {
  const talk = async (url, isUnreferenced) => {
    const session = http2.connect(url);
    const alive = setInterval(() => {}, 1000);
    if (isUnreferenced) session.unref();
    const events = watch(session, /Settings/);
    const body = await text(session.request({ ':path': '/?bytes=5' }).end());
    const { alpnProtocol, encrypted, socket } = session;
    const result = { body, alpnProtocol, encrypted, port: socket.remotePort };
    if (!isUnreferenced) await Promise.all([closed(session), session.close()]);
    clearInterval(alive);
    return { ...result, events };
  };
  return {
    h2c: () => talk(h2c),
    h2: () => talk(secure),
    'h2c with unref()': () => talk(h2c, true),
    'h2 with unref()': () => talk(secure, true),
  };
}

function undiciProbes(name, origin) {
  const undici = require(name);
  const isModern = name !== 'undici6';
  const trace = (onStart) => {
    const agent = new undici.Agent();
    const calls = [];
    return new Promise((resolve) => {
      const end = (error) => resolve([...calls, error ? error.constructor.name : 'end']);
      const start = (abort) => (calls.push('start'), onStart?.(abort));
      const handler = isModern
        ? {
            onRequestStart: (controller) => start((reason) => controller.abort(reason ?? new RangeError())),
            onResponseStart: () => calls.push('head'),
            onResponseData() {},
            onResponseEnd: () => end(),
            onResponseError: (_, error) => end(error),
          }
        : {
            onConnect: start,
            onHeaders: () => calls.push('head'),
            onData() {},
            onComplete: () => end(),
            onError: end,
          };
      agent.dispatch({ origin, path: '/?bytes=5', method: 'GET' }, handler);
      calls.push('dispatched');
    }).finally(() => agent.destroy());
  };
  const abortedWith = (call) =>
    Promise.all(
      [new (class Cancelled {})(), 'text', undefined].map(async (reason) => {
        const [controller, dispatcher] = [new AbortController(), new undici.Agent()];
        process.nextTick(() => controller.abort(reason));
        const error = await call(`${origin}/?delay=60000`, { dispatcher, signal: controller.signal }).catch(
          (thrown) => thrown,
        );
        await dispatcher.destroy();
        return error === controller.signal.reason;
      }),
    );
  const probes = {
    'a handler': () => trace(),
    'a handler that aborts at its start': () => trace((abort) => abort()),
    "request()'s abort reason": () => abortedWith(undici.request),
    "fetch's abort reason": () => abortedWith(undici.fetch),
    'an abort by an emitter, with no reason'() {
      const [client, signal] = [new undici.Client(origin), new (require('node:events'))()];
      const outcome = client
        .request({ path: '/?delay=60000', method: 'GET', signal })
        .catch((error) => error);
      signal.emit('abort');
      return outcome
        .then((error) => [describe(error), error.constructor.name])
        .finally(() => client.destroy());
    },
    async "a pool's events and figures"() {
      const pool = new undici.Pool(origin, { connections: 2, allowH2: false });
      const events = watch(pool);
      await Promise.all(
        [1, 2, 3].map(async () => (await pool.request({ path: '/?bytes=5', method: 'GET' })).body.text()),
      );
      while (pool.stats.connected < 2) await turn();
      return [events.slice(), pool.stats.connected, await pool.close().then(() => 'closed')];
    },
  };
  return Object.fromEntries(
    Object.entries(probes).map(([title, probe]) => [
      `${name} to ${new URL(origin).protocol} ${title}`,
      probe,
    ]),
  );
}

/** Ways in which an agent's options or a `lookup` decide where a request goes, or whether it does. */
function dialProbes(module, url) {
  const { hostname: host, port, protocol } = new URL(url);
  const outcome = (options) =>
    once(module.get({ path: '/?bytes=5', ...options }), 'response').then(
      ([response]) => text(response),
      describe,
    );
  const unknown = Object.assign(new Error('no public address'), { code: 'ENOTFOUND' });
  return {
    [`${protocol} the host among an agent's options`]: () =>
      outcome({ port: 1, agent: new module.Agent({ host, port }) }),
    [`${protocol} a lookup that calls a known name unknown`]: () =>
      outcome({ host, port, agent: false, lookup: (_, __, done) => process.nextTick(done, unknown) }),
  };
}

const globalProbes = {
  "the global agents' and fetch's own properties": () => [
    ...[http, https].flatMap(({ globalAgent }) => [
      Object.keys(globalAgent),
      Object.keys(globalAgent.options),
      globalAgent.constructor.name,
    ]),
    [fetch.name, fetch.length, net.Socket.prototype.connect.length, http.Agent.prototype.addRequest.length],
    Object.keys(http.ClientRequest.prototype),
  ],
};

exports.runProbes = async (targets) => {
  const { urls } = targets;
  const undicis = ['undici6', 'undici', ...(parseInt(process.versions.node) >= 22 ? ['undici8'] : [])];
  const probes = Object.assign(
    {
      ...netProbes(targets),
      ...tlsProbes(targets),
      ...httpProbes(http, urls.http),
      ...httpProbes(https, urls.https),
      ...dialProbes(http, urls.http),
      ...dialProbes(https, urls.https),
      ...http2Probes(urls),
      ...globalProbes,
    },
    ...undicis.flatMap((name) => [undiciProbes(name, urls.http), undiciProbes(name, urls.https)]),
  );
  const results = {};
  for (const [name, probe] of Object.entries(probes)) {
    let timer;
    const late = new Promise((resolve) => (timer = setTimeout(resolve, 15_000, 'no end')));
    results[name] = await Promise.race([
      late,
      (async () => probe())().catch((error) => `threw ${error.stack}`),
    ]);
    clearTimeout(timer);
  }
  return results;
};
