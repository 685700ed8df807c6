'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { ROOT } = require('./child');
const { temporaryDirectory } = require('./resources');

/** Copies the built package to `name` in a new directory, and returns the copy's path. */
function copyPackage(name) {
  const directory = temporaryDirectory();
  const copy = path.join(directory, name);
  for (const entry of ['package.json', ...require('../../package.json').files])
    fs.cpSync(path.join(ROOT, entry), path.join(copy, entry), { recursive: true });
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(copy, 'node_modules'));
  return copy;
}

module.exports = { copyPackage };
