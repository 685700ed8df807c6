'use strict';
const { execFileSync } = require('node:child_process');
const fc = require('../../support/fast-check');
const { barsReading, flagsOfNode } = require('../../../src/hooks/children/command');
const { Survey } = require('../../../src/hooks/children/command');
const { splitNodeOptions, withPreload, withoutPreload } = require('../../../src/settings/preload');
const { temporaryDirectory } = require('../../support/resources');

const PATH = "/ada's app/node_modules/proxywide/register.js";
const FLAG = `--require "${PATH}"`;

describe('NODE_OPTIONS', () => {
  test.each([
    [undefined, FLAG],
    ['-r proxywide/register', FLAG],
    ['--require=proxywide/register.js --title="a  b"', `${FLAG} --title="a  b"`],
    ['--import proxywide/register -r ./node_modules/proxywide/register', FLAG],
    ['--import=file:///other/proxywide/register.js', FLAG],
    ['"--require" "C:\\\\a\\\\proxywide\\\\register.js"', FLAG],
    [`-r global-agent/register ${FLAG}`, `-r global-agent/register ${FLAG}`],
    ['-r ts-node/register', `-r ts-node/register ${FLAG}`],
    ['--require /a/.pnp.cjs', `--require /a/.pnp.cjs ${FLAG}`],
    // Next.js would forget the first of `--require=a --require b`.
    ['--require=a', `${FLAG} --require=a`],
    // What Next.js hands its workers.
    [`--require="a ${PATH}"`, `--require "a" ${FLAG}`],
    [`--require="${PATH} /my b"`, `${FLAG} --require "/my b"`],
    [`--require="proxywide/register ${PATH}"`, FLAG],
    [`--r=proxywide/register --require="${PATH}"`, FLAG],
  ])('%s names the preload once', (given, expected) => {
    expect(withPreload(given, PATH)).toBe(expected);
    expect(withPreload(expected, PATH)).toBe(expected);
  });

  test('other options come through adding and removing the preload', () => {
    const word = fc.constantFrom('--a', '--b=c', '"d e"', '--f="g \\" h"', '-r x', '--require=y', 'C:\\z');
    fc.assert(
      fc.property(fc.array(word), (words) => {
        const given = words.join('  ');
        expect(splitNodeOptions(withoutPreload(withPreload(given, PATH), PATH))).toEqual(
          splitNodeOptions(given),
        );
      }),
      { seed: 1 },
    );
  });
});

function survey(argv, cwd = '.') {
  const result = new Survey(PATH, cwd);
  return Object.assign(result, { argv: result.program(argv, true) });
}

describe('a shell line', () => {
  const SHOW = 'printenv NODE_OPTIONS';
  const run = ([file, ...args]) =>
    String(execFileSync(file, args, { env: { PATH: process.env.PATH, NODE_OPTIONS: FLAG, X: '--a' } }));

  test.each([
    `NODE_OPTIONS=--a ${SHOW}`,
    `A=1 NODE_OPTIONS="--a" B='2 3' ${SHOW} 2>&1`,
    `true && NODE_OPTIONS='--a' ${SHOW} | cat`,
    `export NODE_OPTIONS=--a; ${SHOW}`,
    `NODE_OPTIONS=--a\n${SHOW}`,
    `exec /usr/bin/env -u B NODE_OPTIONS=--a ${SHOW}`,
    `timeout 9 env "NODE_OPTIONS=--a" ${SHOW}`,
    `if true; then (NODE_OPTIONS=$X ${SHOW}); fi`,
    `NODE_OPTIONS="$(echo "\${X}")" ${SHOW}`,
    `echo "$(NODE_OPTIONS=--a ${SHOW})"`,
    `sh -ec 'NODE_OPTIONS=--a ${SHOW}'`,
    `cat >/dev/null <<END\nit's\nEND\nNODE_OPTIONS=--a \\\n ${SHOW} # it's`,
  ])('keeps the preload: %s', (line) => {
    const { argv, losesPreload } = survey(['/bin/sh', '-c', line]);
    expect([run(argv), losesPreload]).toEqual([`--a ${FLAG}\n`, false]);
  });

  test('keeps the preload under env with no shell', () => {
    expect(run(survey(['env', 'NODE_OPTIONS=--a', ...SHOW.split(' ')]).argv)).toBe(`--a ${FLAG}\n`);
  });

  test.each([
    'NODE_OPTIONS="$NODE_OPTIONS --a" node x',
    'NODE_OPTIONS="-r proxywide/register" node x',
    'echo NODE_OPTIONS=--a "; NODE_OPTIONS=--a" # ; NODE_OPTIONS=--a',
    'docker run -e NODE_OPTIONS=--a image env NODE_OPTIONS=--a node',
    "ssh host 'NODE_OPTIONS=--a node x'",
    'cat <<-"END"\nNODE_OPTIONS=--a\n\tEND',
    'list=(NODE_OPTIONS=--a); MY_NODE_OPTIONS=--a node x',
    'env -i curl x',
  ])('is left alone: %s', (line) => {
    expect(survey(['bash', '-c', line])).toMatchObject({ argv: ['bash', '-c', line], losesPreload: false });
  });

  test.each([
    ['sh', '-c', 'unset NODE_OPTIONS && node x'],
    ['sh', '-c', 'env -u NODE_OPTIONS npm test'],
    ['env', '-i', 'node', 'x'],
    ['sh', '-c', 'sh -c "NODE_OPTIONS=--a node $X"'],
    ['sh', '-c', 'NODE_OPTIONS=--a node "unclosed'],
    ['pwsh', '-Command', '$env:NODE_OPTIONS = "--a"; node x'],
    ['fish', '-c', 'set -x NODE_OPTIONS --a; node x'],
    ['sh', '-c', './build x'],
    ['bash', '-o', 'pipefail', 'build'],
  ])('is noted where it cannot be mended: %s %s %s', (...argv) => {
    const cwd = temporaryDirectory({ build: '#!/usr/bin/env bash\nexport NODE_OPTIONS=--a\n./build' });
    expect(survey(argv, cwd)).toMatchObject({ argv, losesPreload: true });
  });

  test('of any shape is read to its end, and changes only if it sets the variable', () => {
    const piece = fc.constantFrom(...' \n\r;&|()<>"\'`\\$#{}=a', '$(', '${', '<<', 'sh -c ');
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 30 }), (pieces) => {
        const argv = ['sh', '-c', pieces.join('')];
        expect(survey(argv).argv).toEqual(argv);
      }),
      { seed: 1, numRuns: 2000 },
    );
  });

  test.each([
    ['set NODE_OPTIONS=--a && node x', `set NODE_OPTIONS=${FLAG} --a && node x`],
    ['"cd b& SET "node_options=--a"& node x"', `"cd b& SET "node_options=${FLAG} --a"& node x"`],
    ['set NODE_OPTIONS=%NODE_OPTIONS% --a', 'set NODE_OPTIONS=%NODE_OPTIONS% --a'],
    ['echo set NODE_OPTIONS=--a', 'echo set NODE_OPTIONS=--a'],
  ])('of cmd.exe: %s', (line, expected) => {
    expect(survey(['C:\\Windows\\CMD.EXE', '/c', line]).argv[2]).toBe(expected);
  });
});

test.each([
  ['--permission app.js', true],
  ['--experimental_permission --allow-fs-read=/app/other app.js', true],
  ['-r a.js --title b --permission --allow-fs-read /ap app.js', true],
  ['--permission --allow-fs-read=* app.js', false],
  ['--permission --allow-fs-read /ap* app.js', false],
  ['--permission --allow-fs-read=. app.js', false],
  ['--permission --allow-fs-read=/ app.js', false],
  ['--permission-audit app.js', false],
  ['--no-warnings app.js --permission', false],
  ['cli --permission', false],
])('node %s bars reading the package: %s', (args, expected) => {
  expect(barsReading(flagsOfNode(args.split(' ')), '/app/node_modules/proxywide', '/app')).toBe(expected);
});
