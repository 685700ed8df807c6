'use strict';
const http = require('node:http');
const https = require('node:https');
const net = require('node:net');
const { identity, listen, onClose } = require('./resources');

/** The test proxies resolve `.test` names, and refuse whatever else is not loopback. */
function loopbackFor(host) {
  const bare = host.replace(/^\[|\]$/g, '');
  if (bare === '::1') return bare;
  if (/(\.test|^localhost|^127\.0\.0\.1)$/.test(bare)) return '127.0.0.1';
  throw new Error(`A test asked a proxy for ${host}`);
}

/** What a proxy saw, and the means to tell whether a request that an origin saw came from it. */
function ledger() {
  const ports = new Set();
  let localAddress;
  const dial = (host, port) => {
    const socket = net.connect({
      host: loopbackFor(host),
      port,
      localAddress,
      noDelay: true,
      allowHalfOpen: true,
    });
    // Both ports, since the system gives one local port to connections to different targets.
    return socket.on('connect', () => ports.add(`${socket.localPort} ${port}`));
  };
  // With many connections a port comes round again, and only an address of the proxy's own tells them apart.
  const dialFrom = (address) => (localAddress = address);
  return { seen: [], dial, dialFrom, carried: (entry) => ports.has(`${entry.fromPort} ${entry.toPort}`) };
}

function join(client, upstream) {
  client.pipe(upstream).pipe(client);
  client.on('close', () => upstream.destroy());
  upstream.on('error', () => client.destroy());
}

const basic = (login) => `Basic ${Buffer.from(login).toString('base64')}`;

/**
 * An HTTP proxy that records each request. `check(entry)` may return `{ status, headers }` to answer it
 * without passing it on; `login` is short for a check of Basic authentication. `delay(request)` gives the
 * milliseconds for which it sits on a CONNECT.
 */
async function startProxy({ tls, host, login, check, delay } = {}) {
  const { seen, dial, dialFrom, carried } = ledger();
  const agent = Object.assign(new http.Agent({ keepAlive: true }), {
    createConnection: (to) => dial(to.host, to.port),
  });
  onClose(() => agent.destroy());
  const inspect = (request) => {
    const { socket } = request;
    const entry = {
      method: request.method,
      url: request.url,
      headers: request.headers,
      line: `${request.method} ${request.url}`,
      connection: socket.remotePort,
      servername: socket.servername,
      clientName: socket.getPeerCertificate?.().subject?.CN,
      resumed: socket.isSessionReused?.(),
    };
    seen.push(entry);
    if (login === undefined || entry.headers['proxy-authorization'] === basic(login)) return check?.(entry);
    return { status: 407, headers: { 'proxy-authenticate': 'Basic realm="test"' } };
  };

  const forward = (request, response) => {
    const refusal = inspect(request);
    if (refusal)
      return response.writeHead(refusal.status, { ...refusal.headers, 'content-length': 7 }).end('refused');
    if (request.headers['cache-control'] === 'only-if-cached') return response.writeHead(504).end();
    if (!request.url.startsWith('http://')) return response.writeHead(400).end();
    const named = `connection,${request.headers.connection}`.toLowerCase().split(/\s*,\s*/);
    const headers = Object.fromEntries(
      Object.entries(request.headers).filter(([name]) => !/^proxy-/.test(name) && !named.includes(name)),
    );
    const upstream = http.request(request.url, { method: request.method, headers, agent }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode, answer.headers));
      response.flushHeaders();
    });
    upstream.on('continue', () => response.writeContinue()).on('error', () => response.destroy());
    response.on('close', () => response.writableFinished || upstream.destroy());
    return request.pipe(upstream);
  };
  const server = tls
    ? https.createServer({ ...identity('proxy'), ...(tls === true ? {} : tls) })
    : http.createServer();
  server.keepAliveTimeout = 60_000;
  server.on('request', forward).on('checkContinue', forward);
  server.on('connect', async (request, client, early) => {
    client.on('error', () => {});
    if (delay) await new Promise((resolve) => setTimeout(resolve, delay(request)).unref());
    const refusal = inspect(request);
    if (refusal) {
      const lines = Object.entries(refusal.headers ?? {}).flatMap(([name, values]) =>
        [values].flat().map((value) => `${name}: ${value}\r\n`),
      );
      client.write(`HTTP/1.1 ${refusal.status} No\r\n${lines.join('')}Content-Length: 7\r\n\r\nrefused`);
      // Back to the server, which may get the next step of a handshake on it.
      return server.emit(tls ? 'secureConnection' : 'connection', client);
    }
    const [, name, port] = /^(.*):(\d+)$/.exec(request.url);
    const upstream = dial(name, Number(port));
    upstream.once('error', () => client.end('HTTP/1.1 502 Bad Gateway\r\n\r\n'));
    return upstream.on('connect', () => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      upstream.write(early);
      join(client, upstream);
    });
  });

  const state = await listen(server, host);
  const user = login === undefined ? '' : `${login.replace(/[^:]+/g, encodeURIComponent)}@`;
  const bare = `${tls ? 'https' : 'http'}://${state.address}`;
  return Object.assign(state, {
    seen,
    carried,
    dialFrom,
    bare,
    url: bare.replace('//', `//${user}`),
    lines: () => seen.map(({ line }) => line),
  });
}

/** A SOCKS 4, 4a and 5 server that records each request as it was on the wire. `reply` makes it refuse. */
async function startSocks({ host, login, reply } = {}) {
  const { seen, dial, dialFrom, carried } = ledger();
  const serve = async (client) => {
    let buffered = Buffer.alloc(0);
    const read = async (count) => {
      while (buffered.length < count) {
        const more = client.read();
        if (more) buffered = Buffer.concat([buffered, more]);
        else await new Promise((resolve) => client.once('readable', resolve));
      }
      const bytes = buffered.subarray(0, count);
      buffered = buffered.subarray(count);
      return bytes;
    };
    // A client that leaves in mid-handshake.
    const leave = () => client.destroy();
    client.on('end', leave);
    const counted = async () => String(await read((await read(1))[0]));
    const terminated = async (text = '') => {
      const [byte] = await read(1);
      return byte === 0 ? text : terminated(text + String.fromCharCode(byte));
    };

    const entry = { version: (await read(1))[0] };
    if (entry.version === 4) {
      const fixed = await read(7);
      Object.assign(entry, {
        port: fixed.readUInt16BE(1),
        host: fixed.subarray(3).join('.'),
        user: await terminated(),
      });
      if (entry.host.startsWith('0.0.0.')) entry.host = await terminated();
    } else if (entry.version === 5) {
      const methods = await read((await read(1))[0]);
      const method = login === undefined ? 0 : 2;
      if (!methods.includes(method)) return client.end(Buffer.of(5, 0xff));
      client.write(Buffer.of(5, method));
      if (method === 2) {
        await read(1);
        entry.user = await counted();
        if (`${entry.user}:${await counted()}` !== login) return client.end(Buffer.of(1, 1));
        client.write(Buffer.of(1, 0));
      }
      const type = (await read(4))[3];
      if (type === 3) entry.host = await counted();
      else if (type === 1) entry.host = (await read(4)).join('.');
      else
        entry.host = new URL(
          `http://[${(await read(16)).toString('hex').match(/.{4}/g).join(':')}]`,
        ).hostname;
      entry.port = (await read(2)).readUInt16BE();
    } else {
      return client.destroy();
    }
    client.off('end', leave).unshift(buffered);
    seen.push(entry);
    const answer = (code) =>
      entry.version === 4
        ? Buffer.of(0, code || 90, 0, 0, 0, 0, 0, 0)
        : Buffer.of(5, code, 0, 1, 0, 0, 0, 0, 0, 0);
    if (reply) return client.end(answer(reply));
    const upstream = dial(entry.host, entry.port).once('error', () =>
      client.end(answer(entry.version === 4 ? 91 : 5)),
    );
    return upstream.on('connect', () => (client.write(answer(0)), join(client, upstream)));
  };
  const state = await listen(
    net.createServer({ noDelay: true, allowHalfOpen: true }, (client) => void serve(client)),
    host,
  );
  const user = login === undefined ? '' : `${login.replace(/[^:]+/g, encodeURIComponent)}@`;
  return Object.assign(state, { seen, carried, dialFrom, url: `socks5h://${user}${state.address}` });
}

module.exports = { startProxy, startSocks, basic };
