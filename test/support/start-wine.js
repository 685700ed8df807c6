'use strict';
// Keeps one Wine server up for all the interop tests, by a shell that waits for input until Jest exits. Its services
// thus get no test's variables. No test file may start a server of its own: a running one can lose its lock, and when
// it ends it then removes the socket of the next.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { WINE_ENVIRONMENT } = require('../../scripts/interop/wine');

module.exports = async () => {
  // The tests that need no Wine can run before it has been set up.
  if (!fs.existsSync(WINE_ENVIRONMENT.WINEPREFIX)) return;
  const shell = spawn('wine', ['cmd', '/k', 'echo ready'], {
    env: WINE_ENVIRONMENT,
    stdio: ['pipe', 'pipe', 'ignore'],
  });
  await Promise.race([once(shell.stdout, 'data'), once(shell, 'exit')]);
  for (const each of [shell, shell.stdin, shell.stdout]) each.unref();
};
