'use strict';
// Squid in front of an Active Directory controller, which checks each password and counts the bad ones.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const { packagesPath } = require('../../scripts/interop/install');
const { inChild } = require('../support/child');
const { LOCKS_AT, PASSWORD, startDomain } = require('../support/domain');
const { startOrigin } = require('../support/origin');
const { startSquid } = require('../support/real-proxies');
const { keepOpen, listen, temporaryDirectory, until } = require('../support/resources');
const { onWindows, windowsPath } = require('../support/wine');

jest.setTimeout(120_000);

let domain, close;
beforeAll(async () => {
  try {
    domain = await startDomain(['ada', 'weiß', 'grün', 'ÿµı', 'typo', 'pasted', 'moved']);
  } finally {
    close = keepOpen();
  }
}, 400_000);
afterAll(() => close());

const squidFor = (auth, helper, rules) =>
  startSquid({ auth, helper, rules, launcher: domain.prefix, env: domain.env });
const ntlmSquid = (rules) => squidFor('ntlm', domain.ntlmAuth('squid-2.5-ntlmssp'), rules);
const envFor = (squid, user, password = PASSWORD) => ({
  PROXYWIDE_PROXY: `localhost:${squid.port}`,
  PROXYWIDE_AUTH: `${user}:${password}`,
});

/** The usual set-up for Negotiate: Kerberos by a keytab, and NTLM by winbind. */
function wrapperSquid() {
  const kerberos = `/usr/lib/squid/negotiate_kerberos_auth -k ${domain.keytab} -t none -s GSS_C_NO_NAME`;
  const ntlm = domain.ntlmAuth('squid-2.5-ntlmssp');
  return squidFor('negotiate', `/usr/lib/squid/negotiate_wrapper_auth --ntlm ${ntlm} --kerberos ${kerberos}`);
}

function script(name, text) {
  const directory = temporaryDirectory({ [name]: `#!/bin/sh\n${text}\n` });
  for (const file of [directory, `${directory}/${name}`]) fs.chmodSync(file, 0o755);
  return directory;
}

/** Fetches step by step; a step is a URL or a burst of them. Gives each step's distinct outcomes. */
async function fetchSteps({ fetch, failure }, steps) {
  const outcomes = [];
  for (const step of steps) {
    const results = await Promise.all([step].flat().map((url) => failure(fetch(url))));
    outcomes.push([...new Set(results.map((each) => each.unexpected?.status ?? each.code))].join());
  }
  return outcomes;
}

async function upload({ fetch }, urls) {
  for (const url of urls) {
    const body = require('node:stream').Readable.from(Array(40).fill(Buffer.alloc(50_000)));
    await fetch(url, { method: 'POST', body, duplex: 'half' });
  }
}

async function expectUploadsAs(squid, user, env, run = inChild) {
  const origin = await startOrigin();
  await run(upload, { env, input: [origin.http, origin.https, origin.http] });
  expect(origin.seen).toMatchObject(Array(3).fill({ size: 2_000_000, fromAddress: squid.source }));
  await until(() => squid.log().some((line) => /^200 .* POST$/.test(line)));
  expect(squid.log()).toContainEqual(expect.stringMatching(new RegExp(`^200 \\S*${user}\\S* POST$`, 'i')));
}

test('the controller listens on loopback alone', () => {
  const sockets = String(execFileSync('ss', ['-Hlntup'])).split('\n');
  const own = sockets.filter((line) => /"(samba|winbindd|wb\[)/.test(line));
  expect(own.join()).toContain(`pid=${domain.pid},`);
  expect(own.filter((line) => !line.split(/\s+/)[4].startsWith('127.0.0.1:'))).toEqual([]);
});

test('NTLM takes each spelling of a login, and names outside ASCII', async () => {
  const [origin, squid] = [await startOrigin(), await ntlmSquid()];
  const users = ['CORP\\ada', 'corp\\ADA', 'corp.test\\ada', 'ada', 'ada@corp.test', 'CORP/ada'];
  for (const user of [...users, 'CORP\\weiß', 'CORP\\grün', 'CORP\\ÿµı']) {
    const outcomes = await inChild(fetchSteps, {
      env: envFor(squid, user),
      input: [origin.https, origin.http],
    });
    expect([user, outcomes]).toEqual([user, ['200', '200']]);
  }
  expect(origin.seen.every(squid.carried)).toBe(true);
});

test('NTLM logs streamed uploads in', async () => {
  const squid = await ntlmSquid();
  await expectUploadsAs(squid, 'ada', envFor(squid, 'CORP\\ada'));
});

test('Kerberos logs in with a ticket of the domain', async () => {
  await domain.kinit('ada');
  const squid = await wrapperSquid();
  await expectUploadsAs(squid, 'ada@CORP.TEST', {
    ...domain.env,
    PROXYWIDE_PROXY: `localhost:${squid.port}`,
    NODE_PATH: `${packagesPath('kerberos')}/node_modules`,
  });
});

test('with a password and no ticket, Negotiate carries NTLM', async () => {
  const squid = await wrapperSquid();
  await expectUploadsAs(squid, 'ada', {
    ...envFor(squid, 'CORP\\ada'),
    ...domain.env,
    KRB5CCNAME: 'MEMORY:empty',
    NODE_PATH: `${packagesPath('kerberos')}/node_modules`,
  });
});

test('a proxy that takes no bare NTLM gets it in SPNEGO, with both MICs', async () => {
  const spoilBare = "sed -u 's/^YR TlRMTVNTUA.*/YR AAAA/'";
  const directory = script('helper', `${spoilBare} | ${domain.ntlmAuth('gss-spnego')}`);
  const squid = await squidFor('negotiate', `${directory}/helper`);
  await expectUploadsAs(squid, 'ada', envFor(squid, 'CORP\\ada'));
});

test('under Wine, win-sso signs on with no password', async () => {
  // Wine's SSPI has ntlm_auth make its messages. This one stands in for a Windows logon.
  const logon = `--username=ada --domain=CORP --password=${PASSWORD}`;
  const directory = script(
    'ntlm_auth',
    `[ "$1" = --version ] && exec /usr/bin/ntlm_auth "$1"\nexec /usr/bin/ntlm_auth --helper-protocol=ntlmssp-client-1 ${logon}`,
  );
  const squid = await ntlmSquid();
  const env = {
    PATH: `${directory}:${process.env.PATH}`,
    PROXYWIDE_PROXY: squid.address,
    NODE_PATH: windowsPath(`${packagesPath('win-sso')}/node_modules`),
  };
  await expectUploadsAs(squid, 'ada', env, onWindows);
});

describe('a burst of 50 requests does not lock the account', () => {
  test('with a wrong password', async () => {
    const [origin, squid] = [await startOrigin(), await ntlmSquid()];
    const input = [Array(50).fill(origin.https), Array(50).fill(origin.https)];
    const outcomes = await inChild(fetchSteps, { env: envFor(squid, 'CORP\\typo', 'wrong'), input });
    expect(outcomes).toEqual(['ERR_PROXY_AUTH', 'ERR_PROXY_AUTH']);
    // The second is the check that follows a slow verdict.
    expect([1, 2]).toContain(await domain.badLogins('typo'));
  });

  test('with a wrong password in the URL, as Basic', async () => {
    const [origin, squid] = [
      await startOrigin(),
      await squidFor('basic', domain.ntlmAuth('squid-2.5-basic')),
    ];
    const env = { PROXYWIDE_PROXY: `http://pasted:wrong@${squid.address}` };
    expect(await inChild(fetchSteps, { env, input: [Array(50).fill(origin.http)] })).toEqual([
      'ERR_PROXY_AUTH',
    ]);
    expect([1, 2]).toContain(await domain.badLogins('pasted'));
  });

  test('with a password that was changed while the program was idle', async () => {
    const [origin, squid] = [await startOrigin(), await ntlmSquid()];
    const changer = await listen(
      require('node:http').createServer(async (_, response) => {
        await Promise.all([domain.changePassword('moved'), new Promise((done) => setTimeout(done, 1500))]);
        response.end();
      }),
    );
    const input = [origin.https, `http://${changer.address}`, Array(50).fill(origin.https)];
    const outcomes = await inChild(fetchSteps, { env: envFor(squid, 'CORP\\moved'), input });
    expect(outcomes).toEqual(['200', '200', expect.stringContaining('ERR_PROXY_AUTH')]);
    const count = await domain.badLogins('moved');
    expect([count > 0, count < LOCKS_AT]).toEqual([true, true]);
  });
});

test('a site that Squid bars to the user leaves the password in use', async () => {
  const origin = await startOrigin();
  const rules = [
    `acl barred port ${origin.ports.http}`,
    'acl ada proxy_auth REQUIRED',
    'http_access deny barred ada',
  ];
  const squid = await ntlmSquid(rules);
  const input = [origin.http, origin.https, origin.http, Array(10).fill(origin.https)];
  const outcomes = await inChild(fetchSteps, { env: envFor(squid, 'CORP\\ada'), input });
  expect(outcomes).toEqual(['ERR_PROXY_AUTH', '200', 'ERR_PROXY_AUTH', '200']);
});

test('first logins to Squid do not wait for a silent origin', async () => {
  const held = [];
  const origin = await listen(
    require('node:http').createServer((_, response) => {
      if (held.push(response) === 6) for (const each of held) each.end();
    }),
  );
  const squid = await ntlmSquid();
  const input = [Array(6).fill(`http://origin.test:${origin.port}`)];
  expect(await inChild(fetchSteps, { env: envFor(squid, 'CORP\\ada'), input })).toEqual(['200']);
  await until(() => squid.log().filter((line) => /^200 \S*ada GET$/.test(line)).length === 6);
});
