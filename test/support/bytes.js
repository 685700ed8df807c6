'use strict';
// For property tests of what parses a stream: ways to cut bytes up, and to damage them.
const fc = require('./fast-check');

/** Sizes of parts, for {@link cut}. */
const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 8 });

/** Cuts bytes into parts of these sizes, over and over. */
function cut(bytes, sizes) {
  const parts = [];
  for (let at = 0; at < bytes.length; at += parts.at(-1).length)
    parts.push(bytes.subarray(at, at + sizes[parts.length % sizes.length]));
  return parts;
}

/** Latin-1 text or bytes, with a few bytes changed, added or lost. Those that delimit are the likeliest. */
function mangled(original) {
  const byte = fc.oneof(fc.constantFrom(...Buffer.from('\0\n\r\t :;,-0\x7f\xff', 'latin1')), fc.nat(255));
  const edit = fc.tuple(fc.nat(original.length - 1), fc.nat(2), fc.array(byte, { maxLength: 2 }));
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const bytes = [...Buffer.from(original, 'latin1')];
    for (const [at, lost, added] of edits) bytes.splice(at, lost, ...added);
    return Buffer.from(bytes);
  });
}

const chunked = (chunks, extension = '', trailer = '') =>
  `${chunks.map((chunk) => `${chunk.length.toString(16)}${extension}\r\n${chunk}\r\n`).join('')}0\r\n${trailer}\r\n`;

module.exports = { cuts, cut, mangled, chunked };
