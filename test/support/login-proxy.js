'use strict';
// A proxy that checks logins as a domain would, and counts the bad ones. It plays the origins too.
const { createHash, createHmac, randomBytes } = require('node:crypto');
const http = require('node:http');
const md4 = require('js-md4');
const { basic } = require('./proxy');
const { listen, withPlaces } = require('./resources');

const utf16 = (text) => Buffer.from(text, 'utf16le');
const hmac = (key, ...parts) => createHmac('md5', key).update(Buffer.concat(parts)).digest();
const pair = (id, value) => Buffer.concat([Buffer.of(id, 0, value.length, 0), value]);

function der(tag, ...parts) {
  const { length } = Buffer.concat(parts);
  const size = length < 128 ? [length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.of(tag, ...size), ...parts]);
}

const spnegoResponse = (token) =>
  der(0xa1, der(0x30, der(0xa0, der(0x0a, Buffer.of(1))), der(0xa2, der(0x04, token))));

/** NTLM's second message, with a timestamp. */
function ntlmChallenge() {
  const info = Buffer.concat([pair(2, utf16('CORP')), pair(7, randomBytes(8)), pair(0, Buffer.alloc(0))]);
  const head = Buffer.alloc(48);
  head.write('NTLMSSP\0\x02');
  head.writeUInt32LE(0x888211, 20);
  randomBytes(8).copy(head, 24);
  head.writeUInt16LE(info.length, 40);
  head.writeUInt32LE(48, 44);
  return Buffer.concat([head, info]);
}

/** Checks the third message's proof and its MIC. `user` is `DOMAIN\user` with the user in Windows' upper case. */
function isRightNtlm({ hello, challenge }, bytes, { user, password }) {
  const field = (at) => bytes.subarray(bytes.readUInt32LE(at + 4)).subarray(0, bytes.readUInt16LE(at));
  const [domain, name] = user.split('\\');
  const key = hmac(Buffer.from(md4.digest(utf16(password))), utf16(name + domain));
  const proof = hmac(key, challenge.subarray(24, 32), field(20).subarray(16));
  const blanked = Buffer.from(bytes.subarray(0, bytes.readUInt32LE(56))).fill(0, 72, 88);
  return (
    field(28).equals(utf16(domain)) &&
    proof.equals(field(20).subarray(0, 16)) &&
    field(20).includes(pair(6, Buffer.of(2, 0, 0, 0))) &&
    hmac(hmac(key, proof), hello, challenge, blanked).equals(bytes.subarray(72, 88))
  );
}

function judgeNtlm(proxy, { socket }, scheme, token) {
  const at = token.indexOf('NTLMSSP\0');
  if (at < 0 || (proxy.needsSpnego && at === 0)) return undefined;
  const message = token.subarray(at);
  if (message[8] === 3) return socket.ntlm && isRightNtlm(socket.ntlm, message, proxy) ? 'right' : 'bad';
  const { challenge } = (socket.ntlm = { hello: message, challenge: ntlmChallenge() });
  return [`${scheme} ${(at === 0 ? challenge : spnegoResponse(challenge)).toString('base64')}`];
}

function judgeDigest(proxy, { method, url }, value) {
  const fields = [...value.matchAll(/(\w+)="?([^",]*)/g)].map((match) => match.slice(1));
  const { nonce, nc, cnonce, response, algorithm = 'MD5' } = Object.fromEntries(fields);
  const hash = (...parts) => createHash(algorithm.replace('-', '')).update(parts.join(':')).digest('hex');
  if (response !== hash(hash('CORP\\ada', 'r', proxy.password), nonce, nc, cnonce, 'auth', hash(method, url)))
    return 'bad';
  if (nonce === proxy.nonce) return 'right';
  return challengesOf(proxy).map((each) => (proxy.saysStale ? `${each}, stale=true` : each));
}

/** 'right', 'bad', the challenges that go on, or undefined for no login that the proxy knows. */
function judge(proxy, request) {
  const value = request.headers['proxy-authorization'];
  if (value === undefined) return request.socket.isLoggedIn ? 'right' : undefined;
  const [scheme, text] = value.split(' ');
  if (!proxy.offers.some((offer) => offer.startsWith(scheme))) return undefined;
  if (proxy.judge) return proxy.judge(value);
  if (scheme === 'Basic') return value === basic(`CORP\\ada:${proxy.password}`) ? 'right' : 'bad';
  if (scheme === 'Digest') return judgeDigest(proxy, request, value);
  return judgeNtlm(proxy, request, scheme, Buffer.from(text, 'base64'));
}

const challengesOf = ({ offers, nonce }) =>
  offers.map((offer) => offer.replace(/^Digest ?(.*)/, `Digest realm="r", qop="auth", nonce="${nonce}", $1`));

/**
 * `offers` are its schemes. A URL with "open" in it needs no login, and one with "barred" gets 407 whoever asks.
 * Fields of the result can be changed at any time: `password`, `nonce`, `delay` (of a refusal), `judge` in place of
 * its own, and `serve` for the origins. `places` limits the connections that it serves at a time, and
 * `closesAfter407` ends one outside a handshake. `seen` lists requests and `served` those that reached an origin.
 */
async function startLoginProxy(offers, options = {}) {
  const proxy = { offers, user: 'CORP\\ADA', password: 'secret', nonce: 'one', delay: 0, ...options };
  Object.assign(proxy, { bad: 0, seen: [], served: [] });
  const challengesFor = async (request) => {
    const { method, url, headers, socket } = request;
    const scheme = headers['proxy-authorization']?.split(' ')[0] ?? 'none';
    proxy.seen.push({ method, url, scheme, headers });
    if (url.includes('open')) return undefined;
    const verdict = judge(proxy, request);
    socket.isLoggedIn = verdict === 'right' && !/Basic|Digest/.test(scheme);
    if (verdict === 'right' && !url.includes('barred')) return undefined;
    if (verdict === 'bad') await new Promise((resolve) => setTimeout(resolve, proxy.delay, proxy.bad++));
    return Array.isArray(verdict) ? verdict : challengesOf(proxy);
  };
  const serve = (request, response) => {
    let size = 0;
    request.on('error', () => {}).on('data', (chunk) => (size += chunk.length));
    request.on('end', () => {
      proxy.served.push({ method: request.method, size });
      return proxy.serve ? proxy.serve(request, response) : response.end('hello');
    });
  };
  const closes = (challenges) => proxy.closesAfter407 && challenges?.every((each) => !/^NTLM ./.test(each));
  const origin = http.createServer(serve);
  const server = http.createServer({ keepAliveTimeout: 60_000 }, async (request, response) => {
    const challenges = await challengesFor(request);
    if (closes(challenges)) response.setHeader('connection', 'close');
    if (challenges) response.writeHead(407, { 'proxy-authenticate': challenges, 'content-length': 0 }).end();
    else if (request.headers['cache-control'] !== 'only-if-cached') serve(request, response);
    else response.writeHead(504, { 'content-length': 0 }).end();
  });
  server.on('connect', async (request, socket) => {
    const challenges = await challengesFor(request);
    const lines = challenges?.map((each) => `Proxy-Authenticate: ${each}\r\n`).join('');
    // It waits for the client to close, as a lingering close does.
    if (closes(challenges))
      return socket
        .resume()
        .on('end', () => socket.destroy())
        .write(`HTTP/1.1 407 No\r\n${lines}Connection: close\r\n\r\n`);
    socket.write(
      challenges ? `HTTP/1.1 407 No\r\n${lines}Content-Length: 0\r\n\r\n` : 'HTTP/1.1 200 OK\r\n\r\n',
    );
    return (challenges ? server : origin).emit('connection', socket.setMaxListeners(0));
  });
  const { address } = await listen(proxy.places ? withPlaces(server, proxy.places) : server);
  return Object.assign(proxy, { address, schemes: () => proxy.seen.map(({ scheme }) => scheme) });
}

module.exports = { ntlmChallenge, spnegoResponse, startLoginProxy };
