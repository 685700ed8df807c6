'use strict';
const fc = require('../../support/fast-check');
const { SocksHandshake } = require('../../../src/proxy/socks/server');
const { chunked, cut, cuts, mangled } = require('../../support/bytes');
const { rawServer } = require('../../support/resources');
const { dial, dribble, get, ok, recording, scripted } = require('../../support/wire');
const { fronts } = require('./fronts');

const URL = 'http://origin.test/';
const RUNS = { numRuns: 40 };
const bytes = (text) => Buffer.from(text, 'latin1');

const piece = fc.string({ unit: fc.constantFrom(...'0a\r\n\xff'), minLength: 1, maxLength: 20 });
/** The field that frames a body, the empty line and the body. */
const framed = fc.oneof(
  piece.map((body) => `Content-Length: ${body.length}\r\n\r\n${body}`),
  fc
    .tuple(fc.array(piece, { maxLength: 3 }), fc.constantFrom('', ';a=b'), fc.constantFrom('', 'T: 1\r\n'))
    .map((parts) => `Transfer-Encoding: chunked\r\n\r\n${chunked(...parts)}`),
);
/** Written as the relay would write them, so that each front must pass them on as they are. */
const KEEP = 'Connection: keep-alive\r\n';
const withKeep = (rest) => rest.replace('\r\n\r\n', `\r\n${KEEP}\r\n`);
const request = fc
  .oneof(framed.map(withKeep), fc.constant(`${KEEP}\r\n`))
  .map((rest) => `PUT ${URL} HTTP/1.1\r\nHost: origin.test\r\n${rest}`);
const response = fc
  .tuple(
    fc.constantFrom('', 'HTTP/1.1 103 Hints\r\nLink: a\r\n\r\n'),
    fc.constantFrom(200, 404, 600, 999),
    framed,
  )
  .map(([interim, status, rest]) => `${interim}HTTP/1.1 ${status} X\r\n${withKeep(rest)}`);

describe.each(Object.keys(fronts))('the %s', (front) => {
  test('gives the same result for any split of valid exchanges', async () => {
    let serve;
    const proxy = await rawServer((socket) => serve(recording(socket)));
    const { port } = await fronts[front]({ proxy: `http://${proxy.address}` });
    const exchanges = fc.array(fc.tuple(request, response), { minLength: 1, maxLength: 3 });
    const check = async (list, up, down) => {
      const [requests, responses] = [0, 1].map((side) => list.map((pair) => pair[side]).join(''));
      let received;
      serve = async (socket) => {
        let size = 0;
        for (const [asked, answer] of list) {
          received = await socket.until((size += asked.length));
          await dribble(socket, cut(bytes(answer), down));
        }
      };
      const client = dial(port);
      await dribble(client, cut(bytes(requests), up));
      expect([await client.until(responses.length), received]).toEqual([responses, requests]);
      client.destroy();
    };
    await fc.assert(fc.asyncProperty(exchanges, cuts, cuts, check), RUNS);
  });

  test('ends only the connection on which mangled bytes come', async () => {
    let reply;
    const proxy = await scripted((head, socket) =>
      /bystander/.test(head) ? ok(/bystander\d+/.exec(head)[0]) : socket.end(reply),
    );
    const { port } = await fronts[front]({ proxy: proxy.url });
    const bystander = dial(port);
    const body = `Transfer-Encoding: chunked\r\n\r\n${chunked(['abc'], '', 'T: 1\r\n')}`;
    const [asked, answer] = [
      `PUT ${URL} HTTP/1.1\r\nHost: a\r\n${body}`,
      `HTTP/1.1 100 Go\r\n\r\nHTTP/1.1 200 OK\r\n${body}`,
    ];
    const pair = fc.oneof(
      fc.tuple(mangled(asked), fc.constant(bytes(answer))),
      fc.tuple(fc.constant(bytes(asked)), mangled(answer)),
    );
    let served = 0;
    const check = async ([up, down], sizes) => {
      reply = down;
      const client = dial(port);
      await dribble(client, cut(up, sizes));
      await client.end().all();
      const mark = `bystander${++served}`;
      expect(await bystander.send(get(URL + mark)).until(RegExp(`${mark}$`))).toMatch(RegExp(`${mark}$`));
    };
    await fc.assert(fc.asyncProperty(pair, cuts, check), { numRuns: 80 });
  });
});

describe("SOCKS5's server side", () => {
  /** What a client gets and what it has asked for, after these parts. */
  async function handshake(parts) {
    const sent = [];
    const admits = async (login) => login !== undefined && login.username !== 'eve';
    const socks = new SocksHandshake((reply) => sent.push(...reply), admits);
    for (const [index, part] of parts.entries()) {
      const ask = await socks.receive([part]);
      if (ask === 'incomplete') continue;
      if (ask === 'refused') return { sent, ask };
      const early = [...Buffer.concat([ask.early, ...parts.slice(index + 1)])];
      return { sent, ask: [ask.host, ask.port, ask.login.username, ask.login.password(), early] };
    }
    return { sent, ask: 'incomplete' };
  }

  const counted = (text) => [Buffer.byteLength(text), ...Buffer.from(text)];
  const conversation = (user, password, address, early = []) =>
    Buffer.of(5, 2, 0, 2, 1, ...counted(user), ...counted(password), 5, 1, 0, ...address, 1, 187, ...early);

  test('gives the same result for any split of a valid handshake', async () => {
    const name = fc.string({ unit: fc.constantFrom(...'aß:'), maxLength: 9 });
    const address = fc.constantFrom(
      [[1, 127, 0, 0, 1], '127.0.0.1'],
      [[3, ...counted('Origin.test')], 'origin.test'],
      [[4, ...Array(15).fill(0), 1], '::1'],
    );
    const check = async (user, password, [encoded, host], early, sizes) => {
      const result = await handshake(cut(conversation(user, password, encoded, early), sizes));
      expect(result).toEqual({ sent: [5, 2, 1, 0], ask: [host, 443, user, password, [...early]] });
    };
    await fc.assert(fc.asyncProperty(name, name, address, fc.uint8Array(), cuts, check));
  });

  test('has one outcome for a mangled handshake, however it is cut up', async () => {
    const check = async (all, sizes) =>
      expect(await handshake(cut(all, sizes))).toEqual(await handshake([all]));
    await fc.assert(
      fc.asyncProperty(mangled(conversation('ada', 'x', [3, ...counted('a.test')])), cuts, check),
    );
  });

  test.each([
    ['no method that we take', Buffer.of(5, 1, 0), [5, 255]],
    ['a wrong login', conversation('eve', '', [1, 127, 0, 0, 1]), [5, 2, 1, 1]],
    ['an unknown address type', conversation('', '', [9]), [5, 2, 1, 0, 5, 8, 0, 1, 0, 0, 0, 0, 0, 0]],
    [
      'a name that is no host',
      conversation('', '', [3, ...counted('a\r\nb')]),
      [5, 2, 1, 0, 5, 4, 0, 1, 0, 0, 0, 0, 0, 0],
    ],
  ])('refuses %s', async (_, all, sent) => {
    expect(await handshake([all])).toEqual({ sent, ask: 'refused' });
  });
});
