'use strict';
// The line that `proxywide env` prints, in the real shells.
const { execute } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { temporaryDirectory } = require('../support/resources');
const { executeOnWindows, windowsPath } = require('../support/wine');

jest.setTimeout(120_000);

/** Prints whether the preload has run, what an earlier option has set, and the options. */
const PROBE =
  "console.log(JSON.stringify([Symbol.for('proxywide.running') in global, global.own, process.env.NODE_OPTIONS]))";

function expectRoutedTwiceAlike({ stdout, stderr }) {
  const [once, twice] = stdout.trim().split('\n');
  expect([stderr, once]).toEqual(['', expect.stringMatching(/^\[true,"loaded",/)]);
  expect(twice).toBe(once);
}

test.each([
  ['bash', 'eval "$(node "$CLI" env)"'],
  ['zsh', 'eval "$(node "$CLI" env)"'],
  ['fish', 'node "$CLI" env | source'],
])('%s', async (shell, line) => {
  const HOME = temporaryDirectory({ "it's $own (1).js": 'global.own = "loaded"' });
  const CLI = `${copyPackage('ada\'s "$HOME" `id` (*) é')}/dist/cli.js`;
  const env = { HOME, CLI, PROBE, LANG: 'C.UTF-8', NODE_OPTIONS: `--require "${HOME}/it's $own (1).js"` };
  expectRoutedTwiceAlike(
    await execute(shell, ['-c', `${line}; cd /; node -e "$PROBE"; `.repeat(2)], { env }),
  );
});

test('cmd', async () => {
  const line = `for /f "delims=" %%i in ('proxywide.cmd env cmd') do call %%i\r\nnode probe.js\r\n`;
  const cwd = temporaryDirectory({
    'proxywide.cmd': `@node "${windowsPath(copyPackage('R&D tools'))}\\dist\\cli.js" %*\r\n`,
    'profile.cmd': `@echo off\r\n${line.repeat(2)}`,
    'probe.js': PROBE,
    'own file.js': 'global.own = "loaded"',
  });
  const env = { NODE_OPTIONS: '--require "./own file.js"' };
  expectRoutedTwiceAlike(await executeOnWindows('cmd', ['/c', 'profile.cmd'], { cwd, env }));
});
