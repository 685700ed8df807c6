'use strict';
const net = require('node:net');
const { Duplex } = require('node:stream');
const fc = require('../../support/fast-check');
const { parseProxyUrl } = require('../../../src/settings/proxy-setting');
const { Config } = require('../../../src/settings/config');
const { RouteAttempt } = require('../../../src/proxy/tunnel/route-attempt');
const { socksRequest } = require('../../../src/proxy/socks/client');
const { decodeFrame, encodeFrame } = require('../../../src/proxy/socks/frame');
const { inChild } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startSocks } = require('../../support/proxy');
const { rawServer, temporaryDirectory } = require('../../support/resources');

const GRANTED = Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0);
const TARGET = { scheme: 'tcp', host: 'origin.test', port: 80 };
let ports = 0;

/** Runs a handshake against a proxy that sends these chunks, one for each read, and then closes. */
async function handshake(prefix, chunks, { command = 'connect', auth } = {}) {
  const [unsent, written] = [chunks.filter(({ length }) => length > 0), []];
  const socket = new Duplex({
    highWaterMark: 0,
    read: () => void Promise.resolve().then(() => socket.push(unsent.shift() ?? null)),
    write: (bytes, _, done) => (written.push(bytes), done()),
  });
  // A new proxy each time, of which the lockout guard knows nothing.
  const proxy = parseProxyUrl(`${prefix}proxy.test:${++ports}`, 'test');
  const attempt = new RouteAttempt({ settings: new Config({ auth }), target: TARGET }, [proxy], 'test');
  const unused = [socket];
  const reach = async () =>
    unused.pop() ?? Promise.reject(new Error('The handshake asked for a second connection'));
  try {
    const first = await socksRequest({ attempt, proxy, reach }, command, TARGET);
    const { address } = command === 'bind' ? await first.next() : first;
    return { address, rest: Buffer.concat(await socket.toArray()), written };
  } catch (error) {
    return { error, written };
  }
}

const cut = (bytes, points) =>
  [0, ...points.toSorted((a, b) => a - b)].map((start, index, all) => bytes.subarray(start, all[index + 1]));
const address = (host) => fc.record({ host, port: fc.nat(65535) }, { noNullPrototype: true });
const shortIpv6 = fc.ipV6().map((host) => new URL(`http://[${host}]`).hostname.slice(1, -1));
const anyAddress = address(fc.oneof(fc.ipV4(), shortIpv6, fc.domain()));
const cuts = fc.array(fc.nat(60), { maxLength: 12 });

const encodeAddress = (named) => encodeFrame(named, Buffer.alloc(0)).subarray(3);
const reply4 = ({ host, port }) => Buffer.of(0, 90, port >> 8, port & 255, ...host.split('.').map(Number));
const reply5 = (named) => Buffer.concat([Buffer.of(5, 0, 0), encodeAddress(named)]);
const exchange = (prefix, opening, reply, addresses) =>
  fc.tuple(fc.constantFrom('connect', 'bind'), addresses, addresses).map(([command, other, named]) => {
    const bytes = Buffer.concat([
      Buffer.from(opening),
      ...(command === 'bind' ? [reply(other)] : []),
      reply(named),
    ]);
    const saysNothing = reply === reply4 && command === 'connect';
    return { prefix, command, named: saysNothing ? { host: '0.0.0.0', port: 0 } : named, bytes };
  });
const exchanges = fc.oneof(
  exchange('socks4a://ada@', [], reply4, address(fc.ipV4())),
  exchange('socks5h://', [5, 0], reply5, anyAddress),
  exchange('socks5h://ada:hunter2@', [5, 2, 1, 0], reply5, anyAddress),
);

test.each([
  ['127.0.0.1', '017f000001'],
  ['::ffff:127.0.0.1', '0400000000000000000000ffff7f000001'],
  ['1:20::300', '0400010020000000000000000000000300'],
  ['a.test', '0306612e74657374'],
])('%s is written as RFC 1928 says', (host, hex) => {
  expect(encodeAddress({ host, port: 258 }).toString('hex')).toBe(`${hex}0102`);
});

test('an address is read back as it was written, and not before it is whole', () => {
  fc.assert(
    fc.property(anyAddress, (named) => {
      const data = Buffer.of(7);
      const bytes = encodeFrame(named, data);
      expect(decodeFrame(bytes)).toEqual({ address: named, data });
      for (let size = 0; size < bytes.length - 1; size++)
        expect(decodeFrame(bytes.subarray(0, size))).toBe('incomplete');
    }),
  );
});

test('any split of a valid exchange gives the same address, and leaves the target’s bytes', async () => {
  await fc.assert(
    fc.asyncProperty(
      exchanges,
      fc.uint8Array(),
      cuts,
      async ({ prefix, command, named, bytes }, rest, points) => {
        const result = await handshake(prefix, cut(Buffer.concat([bytes, rest]), points), { command });
        expect([result.error, result.address, [...result.rest]]).toEqual([undefined, named, [...rest]]);
      },
    ),
  );
});

test('mangled bytes give an address or an error of ours, with no password in it', async () => {
  const changes = fc.array(fc.tuple(fc.nat(14), fc.nat(255)), { minLength: 1, maxLength: 3 });
  await fc.assert(
    fc.asyncProperty(exchanges, changes, fc.nat(60), cuts, async (valid, changed, length, points) => {
      const bytes = Buffer.from(valid.bytes).subarray(0, length);
      for (const [at, value] of changed) bytes[at] = value;
      const { error, address: named } = await handshake(valid.prefix, cut(bytes, points), valid);
      if (!error) return expect(named).toEqual({ host: expect.any(String), port: expect.any(Number) });
      expect(error.code).toMatch(/^(ERR_PROXY_(AUTH|REFUSED|PROTOCOL)|ECONNRESET)$/);
      return expect(error.message).not.toContain('hunter2');
    }),
  );
});

test('a refusal carries the reply’s number, out of sight', async () => {
  const { error } = await handshake('socks5h://', [Buffer.of(5, 0, 5, 4)]);
  expect([error.code, error.socksReply, Object.keys(error).includes('socksReply')]).toEqual([
    'ERR_PROXY_REFUSED',
    4,
    false,
  ]);
});

describe('a method of the proxy’s own', () => {
  const auth = {
    custom_auth_method: 0x80,
    custom_auth_request_handler: async () => Buffer.from('knock'),
    custom_auth_response_size: 3,
    custom_auth_response_handler: async (reply) => String(reply) === 'yes',
  };
  const run = (answer, changes) =>
    handshake('socks5h://', [Buffer.of(5, 0x80), Buffer.from(answer), GRANTED], {
      auth: { ...auth, ...changes },
    });

  test('is offered and passes through', async () => {
    const { error, written } = await run('yes');
    expect([error, [...written[0]], String(written[1])]).toEqual([undefined, [5, 2, 0, 0x80], 'knock']);
  });

  test.each([
    ['is refused', 'no!', {}, 'ERR_PROXY_AUTH'],
    [
      'throws',
      'yes',
      { custom_auth_request_handler: () => Promise.reject(new Error('no key')) },
      'ERR_PROXY_AUTH',
    ],
    ['has a number that is not private', 'yes', { custom_auth_method: 2 }, 'ERR_PROXY_CONFIG'],
    ['lacks a handler', 'yes', { custom_auth_response_handler: undefined }, 'ERR_PROXY_CONFIG'],
  ])('that %s gives an error', async (_, answer, changes, code) => {
    expect((await run(answer, changes)).error.code).toBe(code);
  });
});

test('a handshake finishes under fake timers, and sets none', async () => {
  const [origin, proxy] = [await startOrigin(), await startSocks({ login: 'ada:x' })];
  const result = await inChild(
    async ({ http }, urls) => {
      const toFake = ['setTimeout', 'clearTimeout', 'setImmediate', 'clearImmediate', 'Date'];
      const clock = require('@sinonjs/fake-timers').install({ toFake });
      const both = () => Promise.all(urls.map(async (url) => (await http(url, { agent: false })).status));
      const underSinon = [await both(), clock.countTimers()];
      clock.uninstall();
      require('node:test').mock.timers.enable();
      return [...underSinon, await both()];
    },
    { env: { ALL_PROXY: proxy.url }, input: [origin.http, origin.https] },
  );
  expect(result).toEqual([[200, 200], 0, [200, 200]]);
  expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
});

test('GSSAPI, with a stand-in for the kerberos package, is offered last, remembered, and never protected', async () => {
  const kerberos = `exports.initializeClient = async (service) => ({
    async step(token) { return (this.contextComplete = Boolean(token)) ? null : btoa(service); },
    wrap: async (data) => data,
    unwrap: async (data) => data,
  });`;
  const [origin, heard, levels] = [await startOrigin(), [], [0, 0, 2]];
  const proxy = await rawServer((socket) => {
    const replies = [Buffer.of(5, 1), Buffer.of(1, 1, 0, 1, 7), undefined, GRANTED];
    socket.on('data', function step(bytes) {
      if (replies.length === 4) heard.push([...bytes.subarray(2)]);
      if (replies.length === 4 && !bytes.includes(1, 2)) return socket.end(Buffer.of(5, 0xff));
      if (replies.length === 3) heard.push(String(bytes.subarray(4)));
      socket.write(replies.shift() ?? Buffer.of(1, 2, 0, 1, levels.shift()));
      if (replies.length > 0) return undefined;
      const onward = net.connect(origin.ports.http, '127.0.0.1').on('error', () => {});
      return socket.off('data', step).pipe(onward).pipe(socket);
    });
  });
  const outcomes = await inChild(
    async ({ http, failure }, url) => {
      const get = async () => failure(http(url, { agent: false }));
      return [await get(), await get(), await get()].map((each) => each.unexpected?.status ?? each.message);
    },
    {
      env: {
        ALL_PROXY: `socks5h://${proxy.address}`,
        NODE_PATH: temporaryDirectory({ 'kerberos/index.js': kerberos }),
      },
      input: origin.http,
    },
  );
  expect(outcomes).toEqual([200, 200, expect.stringContaining('per-message protection')]);
  expect(heard).toEqual([
    [0],
    ...Array(3)
      .fill([[0, 1], 'rcmd@127.0.0.1'])
      .flat(),
  ]);
});
