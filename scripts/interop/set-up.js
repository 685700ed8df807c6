'use strict';
const {
  EDGE_RELEASES,
  NODE_RELEASES,
  installDebianPackages,
  installNode,
  installPackages,
} = require('./install');

installDebianPackages([
  ...['squid', 'tinyproxy-bin', 'dante-server', 'microsocks'],
  ...['krb5-kdc', 'krb5-admin-server', 'krb5-user', 'libkrb5-dev'],
  ...['libglib2.0-bin', 'gsettings-desktop-schemas'],
  ...['autoconf', 'automake', 'cmake', 'g++', 'libtool', 'make', 'python3', 'xz-utils'],
]);
[...NODE_RELEASES, ...Object.values(EDGE_RELEASES)].forEach(installNode);
installPackages('kerberos', { kerberos: '^7.1.0' }, [['kerberos', 'node-gyp rebuild']]);
installPackages('lambda', { 'aws-lambda-ric': '^4.0.0' }, [
  ['aws-lambda-ric', 'scripts/preinstall.sh && scripts/postinstall.sh'],
]);
