'use strict';
const fc = require('fast-check');
const { BodyCounter } = require('../../src/tunnel/body');
const { MAX_HEAD, parseReply, scanReply } = require('../../src/tunnel/reply');

const bytes = (text) => Buffer.from(text, 'latin1');

test.each([
  ['HTTP/1.1 200 OK\r\n\r\n', { state: 'complete', status: 200, length: 19 }],
  ['HTTP/1.0 200\n\nrest', { state: 'complete', status: 200, length: 14 }],
  ['HTTP/1.1 407 No\r\nA: b\r\n', { state: 'incomplete' }],
  ['HT', { state: 'incomplete' }],
  ['SSH-2.0', { state: 'not-http' }],
  ['HTTP/1.1 20x\r\n', { state: 'not-http' }],
  ['HTTP/1.1 2000 OK\r\n\r\n', { state: 'not-http' }],
])('%j', (text, scan) => {
  expect(scanReply(bytes(text))).toEqual(scan);
});

test('a head may have 64 KiB and no more', () => {
  const head = (size) => bytes(`${'HTTP/1.1 200 OK\r\nA: '.padEnd(size - 4, 'x')}\r\n\r\n`);
  expect([MAX_HEAD, MAX_HEAD + 1].map((size) => scanReply(head(size)).state)).toEqual([
    'complete',
    'too-long',
  ]);
});

test('a reply is incomplete until its last byte, whatever follows it', () => {
  const header = fc.tuple(fc.stringMatching(/^[a-z-]{1,9}$/), fc.stringMatching(/^[!-~]{0,9}$/));
  const parts = [fc.integer({ min: 100, max: 599 }), fc.array(header), fc.constantFrom('\n', '\r\n')];
  fc.assert(
    fc.property(...parts, fc.uint8Array(), (status, headers, end, rest) => {
      const head = bytes([`HTTP/1.1 ${status} X`, ...headers.map((pair) => pair.join(': ')), end].join(end));
      const early = Array.from(head, (_, size) => scanReply(head.subarray(0, size)).state);
      expect(new Set(early)).toEqual(new Set(['incomplete']));
      expect(scanReply(Buffer.concat([head, rest]))).toEqual({
        state: 'complete',
        status,
        length: head.length,
      });
      for (const [name, value] of headers) expect(parseReply(head).headers.get(name)).toContain(value);
    }),
  );
});

test('random bytes are never taken for a reply', () => {
  fc.assert(fc.property(fc.uint8Array(), (noise) => scanReply(Buffer.from(noise)).state !== 'complete'));
});

test('the end of a chunked body is found however it is cut up', () => {
  const chunks = fc.array(fc.string({ unit: fc.constantFrom(...'0a\r\n'), minLength: 1 }));
  fc.assert(
    fc.property(
      chunks,
      fc.constantFrom('', 'T: 1\r\n'),
      fc.integer({ min: 1, max: 9 }),
      (list, trailer, step) => {
        const body = `${list.map((chunk) => `${chunk.length.toString(16)}\r\n${chunk}\r\n`).join('')}0\r\n${trailer}\r\n`;
        const all = bytes(`${body}GET / HTTP/1.1`);
        const counter = new BodyCounter('chunked');
        let taken = 0;
        for (let at = 0; at < all.length; at += step) taken += counter.take(all.subarray(at, at + step));
        expect([taken, counter.done]).toEqual([body.length, true]);
      },
    ),
  );
});
