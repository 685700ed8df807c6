'use strict';
jest.mock('../../../src/common/events');
jest.mock('../../../src/settings/preload', () => ({
  ...jest.requireActual('../../../src/settings/preload'),
  isInstalled: () => true,
}));

const { execFileSync } = require('node:child_process');
const fc = require('../../support/fast-check');
const { preloadCommand } = require('../../../src/hooks/children/start');
const { warnOnce } = require('../../../src/common/events');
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

/** What becomes of a command: its words, its `NODE_OPTIONS`, and the warnings. */
function prepare([file, ...given], { cwd = '.', env = {}, need = 'wanted', preload = PATH } = {}) {
  warnOnce.mockClear();
  const { args, nodeOptions } = preloadCommand(
    { file, args: given, env, cwd, verbatim: true },
    { preload, need },
  );
  return { argv: [file, ...args], nodeOptions, warnings: warnOnce.mock.calls.map(([, message]) => message) };
}

describe('a shell line', () => {
  const SHOW = 'printenv NODE_OPTIONS';
  const run = ({ argv: [file, ...args], nodeOptions }) =>
    String(
      execFileSync(file, args, {
        stdio: ['ignore'],
        env: { PATH: process.env.PATH, NODE_OPTIONS: nodeOptions, X: '--a' },
      }),
    );

  test.each([
    `NODE_OPTIONS=--a ${SHOW}`,
    `A=1 NODE_OPTIONS="--a" B='2 3' ${SHOW} 2>&1`,
    `B='2; 3' NODE_OPTIONS=--a ${SHOW}`,
    `true && NODE_OPTIONS='--a' ${SHOW} | cat`,
    `export NODE_OPTIONS=--a; ${SHOW}`,
    `NODE_OPTIONS=--a\n${SHOW}`,
    `exec /usr/bin/env -u B NODE_OPTIONS=--a ${SHOW}`,
    `timeout 9 env NODE_OPTIONS=--a ${SHOW}`,
    `if true; then (NODE_OPTIONS=$X ${SHOW}); fi`,
    `NODE_OPTIONS="$(echo "\${X}")" ${SHOW}`,
    `: "it's" # it's\nNODE_OPTIONS=--a \\\n ${SHOW}; case a in b) ;; esac`,
    `NODE_OPTIONS="\${NODE_OPTIONS:---a}" ${SHOW}`,
    `export NODE_OPTIONS=\${NODE_OPTIONS-$X}; ${SHOW}`,
    `NODE_OPTIONS=--a; NODE_OPTIONS=\${NODE_OPTIONS:---b} ${SHOW}`,
  ])('keeps the preload and its own options: %s', (line) => {
    for (const shell of ['/bin/sh', 'bash']) {
      const prepared = prepare([shell, '-ec', line]);
      expect(run(prepared)).toBe(`${FLAG} --a\n`);
      if (!line.includes('--b')) expect(prepared.warnings).toEqual([]);
    }
  });

  test("gives no default where the user's own options are set", () => {
    const line = `NODE_OPTIONS="\${NODE_OPTIONS:---a}" ${SHOW}`;
    expect(run(prepare(['sh', '-c', line], { env: { NODE_OPTIONS: '--b' } }))).toBe(`--b ${FLAG}\n`);
  });

  test('with no proxy gets nothing, and keeps its default beside a preload from the profile', () => {
    const line = `NODE_OPTIONS="\${NODE_OPTIONS:---a}" ${SHOW}`;
    expect(prepare(['sh', '-c', line], { need: 'offered' })).toEqual({
      argv: ['sh', '-c', line],
      warnings: [],
    });
    expect(run(prepare(['sh', '-c', line], { need: 'offered', env: { NODE_OPTIONS: FLAG } }))).toBe('--a\n');
  });

  test('keeps the preload under env with no shell', () => {
    expect(run(prepare(['env', 'NODE_OPTIONS=--a', ...SHOW.split(' ')]))).toBe(`${FLAG} --a\n`);
  });

  test.each([
    'NODE_OPTIONS="$NODE_OPTIONS --a" node x',
    'NODE_OPTIONS="-r proxywide/register" node x',
    'echo NODE_OPTIONS=--a "NODE_OPTIONS=--a"',
    'docker run -e NODE_OPTIONS=--a image node',
    'cross-env NODE_OPTIONS=--a node x',
    "ssh host 'NODE_OPTIONS=--a node x'",
    'MY_NODE_OPTIONS=--a node --title=a x --permission',
    'A=$(echo NODE_OPTIONS=--a)',
    'case $v in PATH=*|NODE_OPTIONS=*) echo kept;; esac',
    'env -i curl x',
  ])('is left alone: %s', (line) => {
    expect(prepare(['bash', '-c', line])).toMatchObject({ argv: ['bash', '-c', line], warnings: [] });
  });

  test.each([
    'echo "; NODE_OPTIONS=--a" \'; NODE_OPTIONS=--a\' \\; NODE_OPTIONS=--a # ; NODE_OPTIONS=--a',
    'echo "$(echo "; NODE_OPTIONS=--a")"',
    'cat <<-"END"\nNODE_OPTIONS=--a\n\tEND',
    'list=(NODE_OPTIONS=--a)',
    '[[ -n a && NODE_OPTIONS=--a == $v ]]',
    'case $v in\nNODE_OPTIONS=--a) ;; esac',
  ])('is not changed where an assignment is only text: %s', (line) => {
    expect(prepare(['bash', '-c', line]).argv[2]).toBe(line);
  });

  test.each([
    ['sh', '-c', 'unset NODE_OPTIONS && node x'],
    ['sh', '-c', 'env -u NODE_OPTIONS npm test'],
    ['env', '-i', 'node', 'x'],
    ['timeout', '9', 'env', 'NODE_OPTIONS=--a', 'node'],
    ['sh', '-c', 'sh -c "NODE_OPTIONS=--a node $X"'],
    ['sh', '-c', 'echo "$(NODE_OPTIONS=--a node x)"'],
    ['sh', '-c', 'export "NODE_OPTIONS=--a"; node x'],
    ['sh', '-c', 'case a in a) NODE_OPTIONS=--a node x;; esac'],
    ['bash', '-c', '[[ -f x ]] && NODE_OPTIONS=--a node x'],
    ['pwsh', '-Command', '$env:NODE_OPTIONS = "--a"; node x'],
    ['fish', '-c', 'set -x NODE_OPTIONS --a; node x'],
    ['sh', '-c', './build x'],
    ['sh', '-c', 'cd bin && A=1 exec ./outer'],
    ['sh', '-c', 'bash -e build'],
    ['./build', 'x', 'y'],
    ['bash', '-o', 'pipefail', 'build'],
  ])('brings a warning where it cannot be mended: %s %s %s', (...argv) => {
    const cwd = temporaryDirectory({
      build: '#!/usr/bin/env bash\nexport NODE_OPTIONS=--a\n./build',
      'bin/outer': '#!/bin/sh\n. ../build',
    });
    expect(prepare(argv, { cwd })).toMatchObject({
      argv,
      warnings: [expect.stringMatching(/replaces or removes/)],
    });
  });

  test.each([
    ['# export NODE_OPTIONS=--a\nexport NODE_OPTIONS="${NODE_OPTIONS:-} --a"', []],
    ['export NODE_OPTIONS="${NODE_OPTIONS:---a}"', [expect.stringContaining('default for NODE_OPTIONS')]],
  ])('in a script file, %j brings %j', (text, warnings) => {
    expect(prepare(['sh', 'build'], { cwd: temporaryDirectory({ build: text }) }).warnings).toEqual(warnings);
  });

  test('of any shape changes only if it sets the variable', () => {
    const piece = fc.constantFrom(...' \n\r;&|()<>"\'`\\$#{}=a', '$(', '${', '<<', 'sh -c ', 'NODE_OPTIONS ');
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 30 }), (pieces) => {
        const argv = ['sh', '-c', pieces.join('')];
        expect(prepare(argv).argv).toEqual(argv);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });

  test.each([
    ['set NODE_OPTIONS=--a && node x', `set NODE_OPTIONS=${FLAG} --a && node x`],
    ['"cd b& SET "node_options=--a"& node x"', `"cd b& SET "node_options=${FLAG} --a"& node x"`],
    ['set NODE_OPTIONS=%NODE_OPTIONS% --a', 'set NODE_OPTIONS=%NODE_OPTIONS% --a'],
    ['echo set NODE_OPTIONS=--a', 'echo set NODE_OPTIONS=--a'],
  ])('of cmd.exe: %s', (line, expected) => {
    expect(prepare(['C:\\Windows\\CMD.EXE', '/c', line])).toMatchObject({
      argv: [expect.anything(), '/c', expected],
      warnings: [],
    });
  });

  test('of cmd.exe gets a plain path without quotes, and one that it would misread not at all', () => {
    const mended = (preload) => prepare(['cmd', '/c', '(set NODE_OPTIONS=--a)'], { preload });
    expect(mended('C:\\a\\register.js')).toMatchObject({
      argv: ['cmd', '/c', '(set NODE_OPTIONS=--require C:\\a\\register.js --a)'],
      warnings: [],
    });
    expect(mended('C:\\R&D\\register.js').warnings).toHaveLength(1);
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
])('node %s needs leave to read the package: %s', (args, expected) => {
  const folder = '/app/node_modules/proxywide';
  const { argv } = prepare(['node', ...args.split(' ')], { cwd: '/app', preload: `${folder}/register.js` });
  expect(argv.includes(`--allow-fs-read=${folder}`)).toBe(expected);
});
