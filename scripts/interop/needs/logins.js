'use strict';
const { installDebianPackages, installPackages } = require('../install');

installDebianPackages([
  ...['krb5-kdc', 'krb5-admin-server', 'krb5-user', 'libkrb5-dev', 'python3-gssapi'],
  ...['samba', 'samba-ad-provision', 'samba-dsdb-modules', 'samba-vfs-modules', 'winbind', 'iproute2'],
]);
installPackages('kerberos', { kerberos: '^7.1.0' }, [['kerberos', 'node-gyp rebuild']]);
installPackages('win-sso', { 'win-sso': '^1.3.3' });
