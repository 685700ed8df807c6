'use strict';
const fc = require('../../support/fast-check');
const { BodyCounter } = require('../../../src/proxy/http1/body');
const { HeadReader, REQUEST, RESPONSE } = require('../../../src/proxy/http1/head');
const { chunked, cut, cuts, mangled } = require('../../support/bytes');

const LIMIT = 64 * 1024;
const bytes = (text) => Buffer.from(text, 'latin1');
const read = (text, grammar = RESPONSE) => new HeadReader(grammar, LIMIT).read(bytes(text));

/** The first outcome that is not `incomplete`, and how many bytes it took. */
function readParts(grammar, parts) {
  const reader = new HeadReader(grammar, LIMIT);
  let size = 0;
  for (const part of parts) {
    const head = reader.read(part);
    if (typeof head !== 'string') return { head, size: size + reader.end };
    if (head !== 'incomplete') return { head };
    size += part.length;
  }
  return { head: 'incomplete' };
}

test.each([
  ['HTTP/1.1 200 OK\r\n\r\n', 200],
  ['HTTP/1.0 200\n\nrest', 200],
  ['\r\nHTTP/1.1 999 O\x7fK\r\n\r\n', 999],
  ['HTTP/1.1 407 No\r\nA: b\r\n', 'incomplete'],
  ['HT', 'incomplete'],
  ['SSH-2.0', 'not-http'],
  ['HTTP/1.1 20x\r\n', 'not-http'],
  ['HTTP/1.1 2000 OK\r\n\r\n', 'not-http'],
])('%j gives %s', (text, expected) => {
  const head = read(text);
  expect(head.status ?? head).toBe(expected);
});

test('a head may be as large as the limit and no larger', () => {
  const head = (size) => `${'HTTP/1.1 200 OK\r\nA: '.padEnd(size - 4, 'x')}\r\n\r\n`;
  expect([read(head(LIMIT)).status, read(head(LIMIT + 1))]).toEqual([200, 'too-long']);
});

test('a head of 1 MiB in tiny lines, regular or not, is read', () => {
  const statusWith = (line) =>
    new HeadReader(RESPONSE, 2 ** 20).read(bytes(`HTTP/1.1 200 OK\r\n${line.repeat(250_000)}\r\n`)).status;
  expect(['a:\r\n', 'a:\n'].map(statusWith)).toEqual([200, 200]);
});

test.each([
  ['', Infinity],
  ['content-LENGTH:\t5 \r\n', 5],
  ['Content-Length: 5\r\nContent-Length: 5\r\n', 5],
  ['Content-Length: 5, 6\r\n', NaN],
  ['Content-Length: +5\r\n', NaN],
  ['Content-Length: 99999999999999999999\r\n', NaN],
  ['X-Content-Length: 5\r\n', Infinity],
  ['Content-Length: 5\r\nTransfer-Encoding: gzip,\r\n chunked\r\n', 'chunked'],
  ['Content-Length: 5\r\nTransfer-Encoding: chunked, gzip\r\n', Infinity],
  ['Transfer-Encoding: notchunked\r\n', Infinity],
])('a response with %j has a body of %s', (lines, length) => {
  expect(read(`HTTP/1.1 200 OK\r\n${lines}\r\n`).bodyLength('GET')).toBe(length);
});

test('a reply is incomplete until its last byte, whatever follows it', () => {
  const header = fc.tuple(fc.stringMatching(/^[a-z-]{1,9}$/), fc.stringMatching(/^[!-~]{0,9}$/));
  const parts = [fc.integer({ min: 100, max: 999 }), fc.array(header), fc.constantFrom('\n', '\r\n')];
  fc.assert(
    fc.property(...parts, fc.uint8Array(), cuts, (status, headers, end, rest, sizes) => {
      const text = [`HTTP/1.1 ${status} X`, ...headers.map((pair) => pair.join(': ')), end].join(end);
      const { head, size } = readParts(RESPONSE, cut(Buffer.concat([bytes(text), rest]), sizes));
      expect([head.status, head.text, size]).toEqual([status, text, text.length]);
      for (const [name, value] of headers) expect(head.values(name)).toContain(value);
    }),
  );
});

test.each([
  [
    'request',
    REQUEST,
    'POST http://a/b HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\nUpgrade: x\r\n\r\nabc\n\n',
  ],
  [
    'response',
    RESPONSE,
    'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n0\r\n\r\n',
  ],
])('a mangled %s has one outcome however it is cut up, and only regular lines', (_, grammar, text) => {
  fc.assert(
    fc.property(mangled(text), cuts, (all, sizes) => {
      const whole = readParts(grammar, [all]);
      expect(readParts(grammar, cut(all, sizes))).toEqual(whole);
      expect(whole.head.lines ?? '').toMatch(/^(?:[!-9;-~]+:[^\0\r\n]*\r\n)*$/);
    }),
  );
});

test('random bytes are never taken for a reply', () => {
  fc.assert(
    fc.property(
      fc.uint8Array(),
      (noise) => typeof readParts(RESPONSE, [Buffer.from(noise)]).head === 'string',
    ),
  );
});

test('the end of a chunked body is found however it is cut up', () => {
  const chunks = fc.array(fc.string({ unit: fc.constantFrom(...'0a\r\n'), minLength: 1 }));
  const [extension, trailer] = [fc.constantFrom('', ' ', ';a="b"'), fc.constantFrom('', 'T: 1\r\n')];
  fc.assert(
    fc.property(chunks, extension, trailer, cuts, (list, more, last, sizes) => {
      const body = chunked(list, more, last);
      const counter = new BodyCounter('chunked');
      const taken = cut(bytes(`${body}GET / HTTP/1.1`), sizes).map((part) => counter.take(part));
      expect([taken.reduce((a, b) => a + b), counter.done]).toEqual([body.length, true]);
    }),
  );
});

test.each([
  'x\r\n',
  '-1\r\n',
  '0x1\r\n',
  '1\na',
  '1;a\nb',
  '1\r\nab',
  '1 1\r\n',
  `${'f'.repeat(14)}\r\n`,
  '0\r\nT: 1\n',
])('the chunks %j are broken', (text) => {
  const counter = new BodyCounter('chunked');
  counter.take(bytes(text));
  expect([counter.broken, counter.done]).toEqual([true, false]);
});
