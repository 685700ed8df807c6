'use strict';
const { createHash } = require('node:crypto');
const http = require('node:http');
const http2 = require('node:http2');
const { WebSocketServer } = require('ws');
const { certificate, identity, listen, rawServer } = require('./resources');

/**
 * Origins for every protocol, which record each request in `seen` and answer with the record as JSON.
 * `name` is the host in their URLs; only the test proxies can resolve the default one.
 */
async function startOrigin({ name = 'origin.test', host, cert = 'origin', tls = {} } = {}) {
  const seen = [];
  const record = (request) => {
    const { socket } = request;
    const entry = {
      method: request.method,
      path: request.url,
      headers: { ...request.headers },
      version: request.httpVersion,
      fromAddress: socket.remoteAddress,
      fromPort: socket.remotePort,
      toPort: socket.localPort,
      servername: socket.servername,
      clientName: socket.getPeerCertificate?.().subject?.CN,
      resumed: socket.isSessionReused?.(),
    };
    seen.push(entry);
    return entry;
  };

  const serve = (request, response) => {
    const entry = record(request);
    if (entry.path.endsWith('/Stream'))
      return void request
        .on('error', () => {})
        .pipe(response.writeHead(200, { 'content-type': 'application/grpc' }));
    const hash = createHash('sha256');
    entry.size = 0;
    request.on('error', () => {}).on('data', (chunk) => ((entry.size += chunk.length), hash.update(chunk)));
    request.on('end', () => respond(Object.assign(entry, { sha256: hash.digest('hex') }), response));
  };
  const sockets = new WebSocketServer({ noServer: true });
  const upgrade = (request, socket, head) => {
    record(request);
    sockets.handleUpgrade(request, socket, head, (peer) =>
      peer.on('error', () => {}).on('message', (data) => peer.send(String(data))),
    );
  };

  const secure = {
    ...identity(cert),
    ca: certificate('ca'),
    requestCert: true,
    rejectUnauthorized: false,
    ...tls,
  };
  const plain = await listen(
    http.createServer({ keepAliveTimeout: 60_000 }, serve).on('upgrade', upgrade),
    host,
  );
  const encrypted = await listen(
    http2.createSecureServer({ ...secure, allowHTTP1: true }, serve).on('upgrade', upgrade),
    host,
  );
  const cleartext = await listen(http2.createServer(serve), host);
  // Speaks first, as SMTP and SSH do, and then echoes.
  const tcp = await rawServer((socket) => {
    seen.push({
      path: 'tcp',
      fromAddress: socket.remoteAddress,
      fromPort: socket.remotePort,
      toPort: socket.localPort,
    });
    socket.write('hello\n');
    socket.pipe(socket);
  });
  const urls = {
    http: `http://${name}:${plain.port}`,
    https: `https://${name}:${encrypted.port}`,
    ws: `ws://${name}:${plain.port}`,
    wss: `wss://${name}:${encrypted.port}`,
    h2c: `http://${name}:${cleartext.port}`,
    tcp: { host: name, port: tcp.port },
  };
  return {
    ...urls,
    urls,
    seen,
    ports: { http: plain.port, https: encrypted.port },
    servers: [plain, encrypted],
  };
}

function respond(entry, response) {
  const query = new URL(entry.path, 'http://origin.test').searchParams;
  if (entry.headers['content-type']?.startsWith('application/grpc')) {
    response.writeHead(200, { 'content-type': 'application/grpc' }).addTrailers({ 'grpc-status': '0' });
    return response.end(Buffer.from('\0\0\0\0\x02ok', 'latin1'));
  }
  if (entry.headers.accept === 'text/event-stream') {
    return response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: ok\n\n');
  }
  if (query.has('redirect')) return response.writeHead(302, { location: query.get('redirect') }).end();
  if (query.has('status')) return response.writeHead(Number(query.get('status'))).end();
  if (query.has('bytes')) return sendBytes(response, Number(query.get('bytes')));
  const body = JSON.stringify(entry);
  const answer = () =>
    response
      .writeHead(200, { 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) })
      .end(body);
  return query.has('delay') ? setTimeout(answer, Number(query.get('delay'))).unref() : answer();
}

function sendBytes(response, count) {
  const block = Buffer.alloc(64 * 1024, 'x');
  let left = count;
  const more = () => {
    while (left > 0) {
      const part = block.subarray(0, Math.min(left, block.length));
      left -= part.length;
      if (!response.write(part)) return response.once('drain', more);
    }
    return response.end();
  };
  more();
}

module.exports = { startOrigin };
