'use strict';
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const { SYSTEM_PATH, startDaemon } = require('./daemon');

/** The lines of a krb5.conf for the realm CORP.TEST, which asks no name server. */
function clientConfig(port, realmLines = []) {
  return [
    ...['[libdefaults]', 'default_realm = CORP.TEST', 'dns_lookup_kdc = false', 'dns_lookup_realm = false'],
    ...['dns_canonicalize_hostname = false', 'qualify_shortname = ""', 'rdns = false'],
    ...['[realms]', 'CORP.TEST = {', `kdc = 127.0.0.1:${port}`, ...realmLines, '}'],
  ];
}

/** A Kerberos realm with a ticket for ada. `env` selects it, and `keytab` is for HTTP and rcmd on localhost. */
async function startKdc() {
  let env, run;
  const { directory } = await startDaemon((port, directory) => {
    const config = `${directory}/krb5.conf`;
    env = { KRB5_CONFIG: config, KRB5_KDC_PROFILE: config, KRB5CCNAME: `FILE:${directory}/tickets` };
    run = (command, args, input) =>
      execFileSync(command, args, { env: { PATH: SYSTEM_PATH, ...env }, input, stdio: 'pipe' });
    const lines = [
      ...clientConfig(port, [`database_name = ${directory}/db`, `key_stash_file = ${directory}/stash`]),
      ...['[kdcdefaults]', `kdc_listen = 127.0.0.1:${port}`, `kdc_tcp_listen = 127.0.0.1:${port}`, ''],
    ];
    fs.writeFileSync(config, lines.join('\n'));
    run('kdb5_util', ['create', '-s', '-P', 'master']);
    for (const query of [
      'addprinc -pw secret ada',
      'addprinc -randkey HTTP/localhost',
      'addprinc -randkey rcmd/localhost',
      `ktadd -k ${directory}/keytab HTTP/localhost rcmd/localhost`,
    ])
      run('kadmin.local', ['-p', 'admin', '-q', query]);
    fs.chmodSync(`${directory}/keytab`, 0o644);
    return { command: ['krb5kdc', '-n'], env };
  });
  run('kinit', ['ada'], 'secret\n');
  return { env, keytab: `${directory}/keytab` };
}

module.exports = { clientConfig, startKdc };
