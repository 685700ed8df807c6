'use strict';
const fs = require('node:fs');
const path = require('node:path');
const {
  EDGE_RELEASES,
  NODE_RELEASES,
  installDebianPackages,
  installNode,
  installPackages,
} = require('./install');

installDebianPackages([
  ...['squid', 'tinyproxy-bin', 'dante-server', 'microsocks'],
  ...['autoconf', 'automake', 'cmake', 'g++', 'libtool', 'make', 'python3', 'xz-utils'],
]);
[...NODE_RELEASES, ...Object.values(EDGE_RELEASES)].forEach(installNode);
installPackages('lambda', { 'aws-lambda-ric': '^4.0.0' }, [
  ['aws-lambda-ric', 'scripts/preinstall.sh && scripts/postinstall.sh'],
]);
for (const file of fs.readdirSync(path.join(__dirname, 'needs'))) require(`./needs/${file}`);
