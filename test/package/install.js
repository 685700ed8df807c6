'use strict';
const { execFileSync } = require('node:child_process');
const path = require('node:path');
const { ROOT } = require('../support/child');
const { temporaryDirectory } = require('../support/resources');

const run = (command, args, cwd) => String(execFileSync(command, args, { cwd, stdio: 'pipe' }));

/** Builds the tarball, and returns its path and the files in it. */
function pack() {
  const directory = temporaryDirectory();
  const [{ filename, files }] = JSON.parse(
    run('npm', ['pack', '--json', '--pack-destination', directory], ROOT),
  );
  return { tarball: path.join(directory, filename), files: files.map((file) => file.path) };
}

/** A new project outside the checkout, with the package installed from `source`. */
function install(source, files) {
  const directory = temporaryDirectory({ 'package.json': '{ "private": true }', ...files });
  run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', source], directory);
  return directory;
}

module.exports = { run, pack, install };
