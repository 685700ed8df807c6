'use strict';
// Debian's proxies. Each dials out from a loopback address of its own, by which an origin can tell it.
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const { startDaemon } = require('./daemon');
const { identity } = require('./resources');

const [USER, PASSWORD] = ['ada', 'p4ss-w0rd'];
const LOGIN = `${USER}:${PASSWORD}`;
const HELPERS = '/usr/lib/squid';

async function startFrom(source, prefix, describe) {
  const server = await startDaemon(describe);
  return {
    ...server,
    source,
    url: prefix + server.address,
    carried: (entry) => entry.fromAddress === source,
  };
}

const SQUID_SCHEMES = {
  basic: (directory) => [`program ${HELPERS}/basic_ncsa_auth ${directory}/basic`, 'realm test'],
  digest: (directory) => [`program ${HELPERS}/digest_file_auth ${directory}/digest`, 'realm test'],
  ntlm: () => [`program ${HELPERS}/ntlm_fake_auth`],
  negotiate: (_, keytab) => [
    `program ${HELPERS}/negotiate_kerberos_auth -r -k ${keytab} -t none -s GSS_C_NO_NAME`,
  ],
};

/**
 * `auth` names its one scheme, and `helper` a program for that in place of the usual one. `launcher` goes before
 * its command. `log()` gives its access log as `status user method` lines.
 */
async function startSquid({ auth, helper, launcher = [], keytab, tls, env, quiet, rules = [] } = {}) {
  const authParams = (directory) =>
    helper
      ? [`program ${helper}`, 'children 20 startup=2 queue-size=200']
      : SQUID_SCHEMES[auth](directory, keytab);
  const source = '127.0.0.2';
  const prefix = `${tls ? 'https' : 'http'}://${auth === 'basic' ? `${LOGIN}@` : ''}`;
  const squid = await startFrom(source, prefix, (port, directory) => ({
    command: [...launcher, 'squid', '-N', '-d1', '-n', `test${port}`, '-f', `${directory}/squid.conf`],
    env,
    files: {
      ...identity('proxy'),
      hosts: '127.0.0.1 localhost origin.test\n',
      basic: `${USER}:${createHash('md5').update(PASSWORD).digest('hex')}\n`,
      digest: `${LOGIN}\n`,
      'squid.conf': [
        tls
          ? `https_port 127.0.0.1:${port} tls-cert=${directory}/cert tls-key=${directory}/key`
          : `http_port 127.0.0.1:${port}`,
        `tcp_outgoing_address ${source}`,
        `hosts_file ${directory}/hosts`,
        'logformat short %>Hs %un %rm',
        quiet ? 'access_log none' : `access_log stdio:${directory}/access.log short`,
        ...[
          'cache_log /dev/null',
          'pid_filename none',
          'netdb_filename none',
          'pinger_enable off',
          'cache deny all',
        ],
        ...[
          'visible_hostname squid.test',
          'dns_nameservers 127.0.0.1',
          'shutdown_lifetime 0 seconds',
          'max_filedescriptors 4096',
        ],
        ...(auth ? authParams(directory).map((line) => `auth_param ${auth} ${line}`) : []),
        ...rules,
        ...(auth ? ['acl known proxy_auth REQUIRED', 'http_access allow known'] : ['http_access allow all']),
        '',
      ].join('\n'),
    },
  }));
  return {
    ...squid,
    log: () => fs.readFileSync(`${squid.directory}/access.log`, 'utf8').split('\n').slice(0, -1),
  };
}

function startTinyproxy() {
  return startFrom('127.0.0.3', `http://${LOGIN}@`, (port) => ({
    command: ['tinyproxy', '-d', '-c', 'tinyproxy.conf'],
    files: {
      'tinyproxy.conf': `Port ${port}\nListen 127.0.0.1\nBind 127.0.0.3\nMaxClients 200\nLogLevel Error\nBasicAuth ${USER} ${PASSWORD}\n`,
    },
  }));
}

function startMicrosocks() {
  return startFrom('127.0.0.4', `socks5h://${LOGIN}@`, (port) => ({
    command: ['microsocks', '-i', '127.0.0.1', '-p', port, '-b', '127.0.0.4', '-u', USER, '-P', PASSWORD],
  }));
}

function startDante(scheme = 'socks5h') {
  return startFrom('127.0.0.5', `${scheme}://`, (port, directory) => ({
    command: ['danted', '-f', `${directory}/danted.conf`, '-p', `${directory}/pid`],
    files: {
      'danted.conf': [
        `internal: 127.0.0.1 port = ${port}`,
        ...['external: 127.0.0.5', 'errorlog: stderr', 'clientmethod: none', 'socksmethod: none'],
        'client pass { from: 127.0.0.0/8 to: 0.0.0.0/0 }',
        'socks pass { from: 127.0.0.0/8 to: 0.0.0.0/0 }',
        '',
      ].join('\n'),
    },
  }));
}

/** A SOCKS5 proxy for a realm from kdc.js, as socks-gssapi.py describes it. `log()` has a line for each client. */
async function startGssapiSocks({ env, keytab }, { level = 0, form = 'lenient' } = {}) {
  const source = '127.0.0.6';
  const server = await startFrom(source, 'socks5h://', (port) => ({
    command: ['/usr/bin/python3', `${__dirname}/socks-gssapi.py`, port, source, level, form],
    env: { ...env, KRB5_KTNAME: keytab, KRB5RCACHETYPE: 'none' },
  }));
  const log = () => fs.readFileSync(`${server.directory}/output`, 'utf8').split('\n').slice(0, -1);
  return { ...server, url: `socks5h://localhost:${server.port}`, log };
}

module.exports = { LOGIN, startGssapiSocks, startSquid, startTinyproxy, startMicrosocks, startDante };
