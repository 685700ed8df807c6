'use strict';
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { closedPort, onClose, temporaryDirectory, until } = require('./resources');

const SYSTEM_PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/** Asks the kernel, since a probing connection would show in the server's records. */
function isListening(port) {
  const hex = port.toString(16).toUpperCase().padStart(4, '0');
  return fs.readFileSync('/proc/net/tcp', 'utf8').includes(`0100007F:${hex} 00000000:0000 0A`);
}

/**
 * Runs a server on a free loopback port until the test ends. `describe(port, directory)` gives its
 * `command`, the `files` to write first, and its `env`.
 */
async function startDaemon(describe) {
  const [port, directory] = [await closedPort(), temporaryDirectory()];
  // Started by root, these servers change to a user of their own.
  fs.chmodSync(directory, 0o777);
  const { command, files = {}, env } = await describe(port, directory);
  for (const [name, content] of Object.entries(files)) fs.writeFileSync(`${directory}/${name}`, content);
  const log = fs.openSync(`${directory}/output`, 'w');
  const child = spawn(command[0], command.slice(1), {
    cwd: directory,
    env: { PATH: SYSTEM_PATH, ...env },
    stdio: ['ignore', log, log],
  });
  fs.closeSync(log);
  const exited = once(child, 'exit');
  onClose(() => (child.kill(), exited));
  await until(() => {
    if (child.exitCode !== null)
      throw new Error(`${command[0]} ended:\n${fs.readFileSync(`${directory}/output`)}`);
    return isListening(port);
  }, 30_000);
  return { port, directory, pid: child.pid, address: `127.0.0.1:${port}` };
}

module.exports = { SYSTEM_PATH, startDaemon };
