'use strict';
// An Active Directory domain, CORP.TEST, with Samba as its controller. Samba needs root for that.
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const { promisify } = require('node:util');
const { SYSTEM_PATH, startDaemon } = require('./daemon');
const { clientConfig } = require('./kdc');
const { temporaryDirectory, until } = require('./resources');

const PASSWORD = 'Horse-Battery-7';
const LOCKS_AT = 5;

/**
 * The start of a command that runs with its own /run/samba, where winbind's clients look for it, and with no
 * name server off this machine. The mounts are seen by that command alone.
 */
function within(directory) {
  const mounts = 'mount --bind "$0/run" /run/samba && mount --bind "$0/resolv.conf" /etc/resolv.conf';
  return ['unshare', '--mount', 'sh', '-c', `${mounts} && exec "$@"`, directory];
}

/** Starts the controller on loopback, with these users. All have `PASSWORD`, and lock at the fifth bad login. */
async function startDomain(users) {
  if (process.getuid() !== 0)
    throw new Error('A Samba domain controller needs root; run this test with sudo');
  const directory = temporaryDirectory({ 'etc/smb.conf': '', 'resolv.conf': 'nameserver 127.0.0.1\n' });
  fs.chmodSync(directory, 0o755);
  for (const folder of [`${directory}/run`, '/run/samba']) fs.mkdirSync(folder, { recursive: true });
  const config = `${directory}/etc/smb.conf`;
  const prefix = within(directory);
  const env = { KRB5_CONFIG: `${directory}/krb5.conf`, KRB5CCNAME: `FILE:${directory}/tickets` };
  const run = async (command, input) => {
    const options = { env: { PATH: SYSTEM_PATH, LC_ALL: 'C.UTF-8', ...env } };
    const running = promisify(execFile)(prefix[0], [...prefix.slice(1), ...command], options);
    running.child.stdin.on('error', () => {}).end(input);
    return (await running).stdout;
  };
  const tool = (...args) => run(['samba-tool', ...args, '-s', config]);

  const { pid } = await startDaemon(async (port) => {
    fs.writeFileSync(env.KRB5_CONFIG, [...clientConfig(port), ''].join('\n'));
    await provision(tool, directory, port);
    await tool('domain', 'passwordsettings', 'set', `--account-lockout-threshold=${LOCKS_AT}`);
    for (const user of [...users, 'squid']) await tool('user', 'create', user, PASSWORD);
    await tool('spn', 'add', 'HTTP/localhost', 'squid');
    await tool('domain', 'exportkeytab', `${directory}/keytab`, '--principal=HTTP/localhost');
    fs.chmodSync(`${directory}/keytab`, 0o644);
    return { command: [...prefix, 'samba', '--foreground', '--model=single', '-s', config], env };
  });

  // Squid drops root, and its helper needs a way in to winbind's privileged socket.
  const privileged = `${directory}/state/winbindd_privileged`;
  await until(() => fs.existsSync(`${privileged}/pipe`), 60_000);
  await run(['chgrp', 'proxy', privileged]);
  const check = ['ntlm_auth', `--configfile=${config}`, '--username=squid', `--password=${PASSWORD}`];
  await until(() => run(check).catch(() => false), 60_000);

  return {
    pid,
    prefix,
    /** Selects the realm and its ticket cache. */
    env,
    keytab: `${directory}/keytab`,
    ntlmAuth: (protocol) => `/usr/bin/ntlm_auth --configfile=${config} --helper-protocol=${protocol}`,
    kinit: (user) => run(['kinit', user], `${PASSWORD}\n`),
    badLogins: async (user) => Number(/badPwdCount: (\d+)/.exec(await tool('user', 'show', user))[1]),
    /** Three times, because a domain does not count a login with one of the last two passwords. */
    async changePassword(user) {
      for (const n of [1, 2, 3]) await tool('user', 'setpassword', user, `--newpassword=${PASSWORD}${n}`);
    },
  };
}

function provision(tool, directory, kdcPort) {
  const options = [
    ...['interfaces=127.0.0.1', 'bind interfaces only=yes', `krb5 port=${kdcPort}`, 'kpasswd port=0'],
    ...['server services=rpc kdc winbindd', `log file=${directory}/log`, 'old password allowed period=0'],
    // The file system may have no extended attributes.
    ...[`xattr_tdb:file=${directory}/xattr.tdb`, 'vfs objects=dfs_samba4 acl_xattr xattr_tdb'],
  ];
  return tool(
    ...['domain', 'provision', `--targetdir=${directory}`, '--realm=CORP.TEST', '--domain=CORP'],
    ...['--host-name=dc', '--host-ip=127.0.0.1', '--server-role=dc', '--dns-backend=NONE'],
    `--adminpass=${PASSWORD}`,
    ...options.map((option) => `--option=${option}`),
  );
}

module.exports = { LOCKS_AT, PASSWORD, startDomain };
