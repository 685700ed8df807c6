'use strict';
// V8 reads a function twice: to find its end, and to compile it at its first call. One that is written in brackets is
// compiled at once, which is cheaper if it is sure to run.
const fs = require('node:fs');
const { parse } = require('acorn');

/** The functions that a first request runs, as scripts/bench/first-calls.js has found them. A stale list only costs time. */
const FIRST_CALLS = fs.readFileSync(`${__dirname}/first-calls.txt`, 'utf8').split(/\s+/);

/** Rewrites those among a script's top-level functions so that V8 compiles them as it loads. */
function compiledAtOnce(code) {
  const [strict, ...statements] = parse(code, { ecmaVersion: 'latest' }).body;
  const isEager = (node) => node.type === 'FunctionDeclaration' && FIRST_CALLS.includes(node.id.name);
  const textOf = (node) => code.slice(node.start, node.end);
  // First, as their declarations were hoisted.
  const functions = statements.filter(isEager).map((node) => `var ${node.id.name}=(${textOf(node)});`);
  return [
    textOf(strict),
    ...functions,
    ...statements.filter((node) => !isEager(node)).map(textOf),
    '\n',
  ].join('');
}

module.exports = { compiledAtOnce };
