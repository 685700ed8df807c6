'use strict';
// Where Wine and the Windows programs that run under it are kept.
const path = require('node:path');
const { packagesPath } = require('./install');

/** Node 24 and later do not start under Wine 8. */
const WINDOWS_RELEASES = ['20', '22'];
const WINDOWS_NPM = packagesPath('windows/npm');
const windowsNodePath = (release) => path.join(packagesPath('windows'), release, 'bin', 'node.exe');

const WINE_ENVIRONMENT = {
  PATH: process.env.PATH,
  HOME: packagesPath('windows'),
  WINEPREFIX: packagesPath('windows/prefix'),
  WINEDEBUG: '-all',
  // Wine would otherwise offer to download Mono and Gecko, and write desktop menus.
  WINEDLLOVERRIDES: 'mscoree=;mshtml=;winemenubuilder.exe=',
  LANG: 'C.UTF-8',
};

module.exports = { WINDOWS_RELEASES, WINDOWS_NPM, WINE_ENVIRONMENT, windowsNodePath };
