'use strict';
const fs = require('node:fs');
const http = require('node:http');
const net = require('node:net');
const { CLI, cli, execute } = require('../support/child');
const { startGitServer } = require('../support/git');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, closedPort, listen, temporaryDirectory, until } = require('../support/resources');

const runScript = (script, options) => cli(['run', '--', 'sh', '-ec', script], options);
const both = (url) => ({ HTTP_PROXY: url, HTTPS_PROXY: url });
const isListening = (port) =>
  new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1', () => (socket.destroy(), resolve(true)));
    socket.on('error', () => resolve(false));
  });

test('gives curl, git and Node a PAC route through SOCKS, and none the password', async () => {
  const [origin, repository, proxy] = [
    await startOrigin(),
    await startGitServer(),
    await startSocks({ login: 'ada:hunter2' }),
  ];
  const env = {
    PROXYWIDE_PROXY: `pac+data:,function FindProxyForURL() { return "SOCKS5 ${proxy.address}" }`,
    PROXYWIDE_AUTH: 'ada:hunter2',
    CURL_CA_BUNDLE: certificatePath('ca'),
    GIT_SSL_CAINFO: certificatePath('ca'),
  };
  const commands = [
    `curl -sf ${origin.http}`,
    `curl -sf ${origin.https}`,
    `node -e "fetch('${origin.https}')"`,
    `git clone -q ${repository} .`,
    'cat file.txt',
    'env',
  ];
  const ended = await cli(['run', '--', 'sh', '-c', commands.join(' && ')], {
    env,
    cwd: temporaryDirectory(),
  });
  expect(ended).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('content') });
  expect(ended.stdout).not.toContain('hunter2');
  expect(origin.seen.map(proxy.carried)).toEqual([true, true, true]);
});

test('keeps the route of WebSockets apart', async () => {
  const [origin, web, sockets] = [await startOrigin(), await startProxy(), await startSocks()];
  const code = `for (const url of process.argv.slice(1)) new (require('ws'))(url).on('open', function () { this.close(); })`;
  const env = { HTTP_PROXY: web.url, HTTPS_PROXY: web.url, WS_PROXY: sockets.url, WSS_PROXY: sockets.url };
  expect(await cli(['run', 'node', '-e', code, origin.urls.ws, origin.urls.wss], { env })).toMatchObject({
    code: 0,
  });
  expect(origin.seen.map(sockets.carried)).toEqual([true, true]);
});

test("gives the relay for other tools' variables that name the same proxy", async () => {
  const url = 'http://ada:hunter2@proxy.test:1';
  const env = { HTTPS_PROXY: url, npm_config_https_proxy: url, FTP_PROXY: 'other.test:1' };
  const { stdout } = await cli(['run', 'env'], { env });
  expect(stdout).not.toContain('hunter2');
  expect(stdout).toMatch(/^npm_config_https_proxy=.*@127\.0\.0\.1:/m);
  expect(stdout).toContain('FTP_PROXY=other.test:1');
});

test('its relay admits another user only with the login', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const asAnother =
    process.getuid() === 0 ? 'setpriv --reuid=65533 --regid=65533 --clear-groups' : 'sudo -u nobody';
  const get = (relay) => `${asAnother} curl -so /dev/null -w '%{http_code} ' -x "${relay}" ${origin.http}`;
  const line = `${get('${http_proxy#*@}')}; ${get('$http_proxy')}`;
  const { stdout } = await cli(['run', 'sh', '-c', line], { env: { HTTP_PROXY: proxy.url } });
  expect(stdout).toBe('407 200 ');
});

test('keeps stdio, arguments and the exit code', async () => {
  const ended = await cli(['run', '--', 'sh', '-c', 'cat; echo "$0" >&2; exit 7', '$(a) --json'], {
    input: 'in',
    env: { HTTP_PROXY: 'proxy.test:1' },
  });
  expect(ended).toMatchObject({ code: 7, stdout: 'in', stderr: '$(a) --json\n' });
});

test.each([
  ["process.on('SIGTERM', () => process.exit(9));", { code: 9 }],
  ['', { signal: 'SIGTERM' }],
])('passes a signal on, and ends as the program does (%#)', async (handler, end) => {
  const onSpawn = (child, output) => until(() => output.stdout).then(() => child.kill('SIGTERM'));
  expect(
    await cli(['run', 'node', '-e', `${handler} console.log('up'); setTimeout(() => {}, 20000)`], {
      onSpawn,
    }),
  ).toMatchObject(end);
});

test('names a command that is not there', async () => {
  expect(await cli(['run', 'no-such-command'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no-such-command'),
  });
});

test('says that no proxy is set, that npm has one, and which variable is misspelt, once each', async () => {
  const HOME = temporaryDirectory({ '.npmrc': 'proxy=http://ada:hunter2@proxy.test:1' });
  const ended = await cli(['run', 'node', '-e', 'process.exit(3)'], {
    env: { HOME, PROXYWIDE_PROXI: 'ada:hunter2@a' },
  });
  expect([ended.code, ...ended.stderr.trim().split('\n')]).toEqual([
    3,
    expect.stringMatching(/PROXYWIDE_PROXI .* PROXYWIDE_PROXY\?$/),
    expect.stringMatching(/no proxy is set.*\.npmrc.*PROXYWIDE_PROXY=npm/),
  ]);
  expect(ended.stderr).not.toContain('hunter2');
});

test('sends PROXYWIDE_HEADERS to the proxy, and keeps them from the program', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const env = { ...both(proxy.url), PROXYWIDE_HEADERS: 'X-Key: hunter2' };
  const { stdout } = await runScript(`curl -sfk ${origin.https} ${origin.http}; env`, { env });
  expect(proxy.seen.map(({ headers }) => headers['x-key'])).toEqual(['hunter2', 'hunter2']);
  expect(stdout.slice(stdout.lastIndexOf('"sha256"'))).not.toContain('hunter2');
});

describe('takes nothing away:', () => {
  test('a shared pipe stays blocking, and further descriptors arrive', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ check: () => ({ status: 403 }) })];
    // The refusal makes run write to the pipe that it shares with the command.
    const inner = `curl -s ${origin.https}; cat <&3; cat <&7; grep flags /proc/self/fdinfo/1; ls /proc/$$/fd`;
    const cwd = temporaryDirectory({ file: 'filed\n' });
    const outputUnder = async (prefix) => {
      const script = `echo piped | ${prefix} sh -c '${inner}' 3<file 7<&0 2>&1 | cat`;
      return (await execute('sh', ['-c', script], { cwd, env: { CLI, ...both(proxy.url) } })).stdout;
    };
    const [alone, under] = [await outputUnder(''), await outputUnder('node "$CLI" run --')];
    expect(alone).toMatch(/^filed\npiped\nflags:/);
    expect(under).toMatch(/^proxywide: .*403/m);
    expect(under.replace(/^proxywide: .*\n/m, '')).toBe(alone);
  });

  test('the debugging port in NODE_OPTIONS is left to the command', async () => {
    const address = `127.0.0.1:${await closedPort()}`;
    const env = { ...both('proxy.test:1'), NODE_OPTIONS: `--inspect=${address}` };
    expect((await cli(['run', 'node', '-p', 'inspector.url()'], { env })).stdout).toContain(address);
  });

  test('more than 1,024 connections are served', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const hold = async (url) => {
      const { port } = new URL(process.env.http_proxy);
      const open = () =>
        require('node:events').once(require('node:net').connect(port, '127.0.0.1'), 'connect');
      for (let batch = 0; batch < 11; batch++) await Promise.all(Array.from({ length: 100 }, open));
      console.log(String(require('node:child_process').execFileSync('curl', ['-sf', url])).length > 0);
      process.exit();
    };
    const ended = await runScript('NODE_OPTIONS= node -e "$HOLD"', {
      env: { ...both(proxy.url), HOLD: `(${hold})('${origin.http}')` },
    });
    expect(ended).toMatchObject({ code: 0, stdout: 'true\n' });
  });

  test('an ftp URL reaches the proxy in ftp_proxy, with the login', async () => {
    const proxy = await startProxy({ login: 'ada:hunter2', check: () => ({ status: 200 }) });
    const env = { http_proxy: proxy.bare, ftp_proxy: proxy.bare, PROXYWIDE_AUTH: 'ada:hunter2' };
    expect(await runScript('curl -sSf ftp://origin.test/notes', { env })).toMatchObject({
      code: 0,
      stderr: '',
    });
    expect(proxy.lines().at(-1)).toMatch(/^GET ftp:\/\/origin\.test(:21)?\/notes$/);
  });

  test('a tool with a proxy of its own keeps the exceptions, and all_proxy stays SOCKS', async () => {
    const env = { ALL_PROXY: 'socks5://proxy.test:1', NO_PROXY: 'git.test; 10.0.0.0/8 <local>' };
    const { stdout } = await runScript('echo $no_proxy ${all_proxy%%:*} ${https_proxy%%:*}', { env });
    expect(stdout).toBe('localhost,127.0.0.1,::1,.git.test,10.0.0.0/8 socks5h http\n');
  });

  test('a tool that takes https_proxy for an http URL gets that proxy', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    await runScript(`test -z "$http_proxy"; curl -sf -x "$https_proxy" ${origin.http}`, {
      env: { HTTPS_PROXY: proxy.url },
    });
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
  });

  test('a Node client that names the proxy itself, as npm does from an .npmrc, gets the login', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
    const code = `require('make-fetch-happen')('${origin.https}', { proxy: '${proxy.bare}', retry: 0 }).then((r) => r.text())`;
    const ended = await cli(['run', 'node', '-e', code], {
      env: { ...both(proxy.bare), PROXYWIDE_AUTH: 'ada:hunter2' },
    });
    expect([ended.stderr, origin.seen.map(proxy.carried)]).toEqual(['', [true]]);
  });

  test('a download and a daemon outlive the command, and then the relay and its files go', async () => {
    const responses = [];
    const slow = await listen(
      http.createServer((_, response) => (responses.push(response), response.write('first '))),
    );
    const [origin, proxy] = [await startOrigin({ cert: 'private' }), await startProxy()];
    const [cwd, TMPDIR] = [temporaryDirectory(), temporaryDirectory()];
    const script = `mkfifo go
      curl -sN -o download http://origin.test:${slow.port} >/dev/null 2>&1 &
      setsid sh -c 'cat go; curl -sf ${origin.https}' >/dev/null 2>&1 &
      until [ -s download ]; do sleep 0.02; done; echo "\${http_proxy##*:}"`;
    const env = { ...both(proxy.url), TMPDIR, PROXYWIDE_CA: certificatePath('private-ca') };
    const ended = await runScript(script, { cwd, env });
    expect(ended).toMatchObject({ code: 0, stderr: '' });

    responses[0].end('last');
    await until(() => fs.readFileSync(`${cwd}/download`, 'utf8') === 'first last');
    await fs.promises.writeFile(`${cwd}/go`, '');
    await until(() => origin.seen.length > 0);
    expect(origin.seen.map(proxy.carried)).toEqual([true]);
    await until(
      async () => fs.readdirSync(TMPDIR).length === 0 && !(await isListening(Number(ended.stdout))),
    );
  });
});

describe('PROXYWIDE_CA', () => {
  const subjectsIn = (text) =>
    text
      .match(/-----BEGIN[^]+?END CERTIFICATE-----/g)
      .map((pem) => new (require('node:crypto').X509Certificate)(pem).subject);
  const [added, earlier, other] = ['private-ca', 'ca', 'client'].map(certificatePath);

  test('reaches curl, git and Node from any folder, adds to their trust, and leaves nothing behind', async () => {
    const [origin, repository, proxy] = [
      await startOrigin({ cert: 'private' }),
      await startGitServer(),
      await startProxy(),
    ];
    const HOME = temporaryDirectory({
      '.gitconfig': `[http]\nsslCAInfo = ${earlier}\n`,
      'corp.pem': fs.readFileSync(added),
      'sub/.keep': '',
    });
    const TMPDIR = temporaryDirectory();
    const script = `cd sub; curl -sSf ${origin.https} ${repository}HEAD >/dev/null; git ls-remote ${repository} >/dev/null
      git ls-remote ${origin.https} >/dev/null 2>&1 || true
      node -e "fetch('${origin.https}'); fetch('${repository}')"; echo "\${http_proxy##*:}"`;
    const env = { ...both(proxy.url), HOME, TMPDIR, PROXYWIDE_CA: 'corp.pem', CURL_CA_BUNDLE: earlier };
    const ended = await runScript(script, { cwd: HOME, env });
    expect(ended).toMatchObject({ code: 0, stderr: '' });
    const clients = origin.seen.map(({ headers }) => headers['user-agent'].split('/')[0]);
    expect([...new Set(clients)]).toEqual(['curl', 'git', 'node']);
    expect([fs.readdirSync(TMPDIR), await isListening(Number(ended.stdout))]).toEqual([[], false]);
  });

  test("gives no tool another's trust, with or without a proxy", async () => {
    const HOME = temporaryDirectory({
      '.npmrc': `cafile=${other}`,
      '.config/pip/pip.conf': `[global]\ncert = ${other}\n`,
    });
    const names = ['GIT_SSL_CAINFO', 'npm_config_cafile', 'PIP_CERT', 'CURL_CA_BUNDLE', 'SSL_CERT_FILE'];
    const env = { HOME, PROXYWIDE_CA: added, GIT_SSL_CAINFO: earlier, REQUESTS_CA_BUNDLE: earlier };
    const { stdout } = await runScript(names.map((name) => `cat "$${name}"; echo NEXT`).join('; '), { env });
    const [git, npm, pip, curl, python] = stdout.split('NEXT');
    const only = (...files) => subjectsIn(files.map((file) => fs.readFileSync(file, 'utf8')).join(''));
    expect([git, npm, pip].map(subjectsIn)).toEqual([
      only(earlier, added),
      only(other, added),
      only(earlier, other, added),
    ]);
    expect(python).toBe(curl);
    expect(curl).toContain(fs.readFileSync(added, 'utf8'));
    expect(curl).not.toContain(fs.readFileSync(earlier, 'utf8'));
    expect(curl.split('BEGIN').length).toBeGreaterThan(50);
  });

  test('is reported if it cannot be read, and the command still runs', async () => {
    expect(
      await runScript('exit 4', { env: { ...both('proxy.test:1'), PROXYWIDE_CA: '/no/such.pem' } }),
    ).toMatchObject({
      code: 4,
      stderr: expect.stringMatching(/^proxywide: .*PROXYWIDE_CA.*\/no\/such\.pem.*\n$/),
    });
  });
});

test('axios keeps its lookup check, though the variables that it reads are now set', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const program = `require('axios').get('${origin.https}', { lookup: async () => { throw new Error('refused') } })
    .catch((error) => console.log(error.message))`;
  const { stdout } = await cli(['run', '--', process.execPath, '-e', program], {
    env: { PROXYWIDE_PROXY: proxy.url },
  });
  expect([stdout, origin.seen]).toEqual(['refused\n', []]);
});

test("a Node program is told the relay's own remedy for a wrong password", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const program = `fetch('${origin.https}').catch((error) => console.log(error.cause.message))`;
  const env = { PROXYWIDE_PROXY: proxy.bare, PROXYWIDE_AUTH: 'ada:wrong' };
  const { stdout } = await cli(['run', '--', process.execPath, '-e', program], { env });
  expect(stdout).toMatch(/rejected the login.*DOMAIN\\user.*proxywide's relay/);
  expect(stdout).not.toMatch(/NO_PROXY|wrong/);
});
