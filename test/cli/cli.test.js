'use strict';
const { version } = require('../../package.json');
const { CLI, cli, execute } = require('../support/child');
const { startGitServer } = require('../support/git');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, closedPort, temporaryDirectory, until } = require('../support/resources');

test('--help and --version run whatever the settings are', async () => {
  const env = { HTTPS_PROXY: 'ftp://no' };
  expect(await cli(['--version'], { env })).toMatchObject({ code: 0, stdout: `${version}\n` });
  expect(await cli(['--help'], { env })).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('doctor URL'),
  });
});

test.each([
  [[]],
  [['nope']],
  [['explain']],
  [['explain', '--nope', 'a']],
  [['doctor', 'a', 'b']],
  [['doctor', 'http://']],
  [['run', '--']],
  [['relay']],
])('%j is wrong usage', async (args) => {
  expect(await cli(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining('--help') });
});

describe('explain', () => {
  const env = { HTTPS_PROXY: 'ada:hunter2@proxy.test:3128', NO_PROXY: '.corp' };

  test('prints the route and the setting', async () => {
    const { stdout } = await cli(['explain', 'https://a.test', 'b.corp'], { env });
    expect(stdout.split('\n')).toEqual([
      ...['https://a.test/', '  route:  http://ada:***@proxy.test:3128', '  reason: HTTPS_PROXY'],
      ...['https://b.corp/', '  route:  direct', '  reason: NO_PROXY entry ".corp"', ''],
    ]);
  });

  test('--json is the result of explain()', async () => {
    const { stdout } = await cli(['explain', '--json', 'https://169.254.169.254'], { env });
    expect(JSON.parse(stdout)).toEqual({ routes: ['direct'], reason: 'link-local address' });
  });

  test.each([
    [{ HTTP_PROXY: 'a:1' }, /Only HTTP_PROXY is set/],
    [{ https_proxy: 'a:1', HTTPS_PROXY: 'b:1' }, /https_proxy and HTTPS_PROXY disagree/],
    [{ HTTPS_PROXY: 'a:1', NO_PROXY: '10.0.0.0/99' }, /"10.0.0.0\/99" cannot be read/],
  ])('points out the trap in %j', async (env, words) => {
    expect(await cli(['explain', 'https://a.test'], { env })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(words),
      stderr: '',
    });
  });

  test('fails on a value that cannot be used', async () => {
    const ended = await cli(['explain', 'https://a.test'], { env: { HTTPS_PROXY: 'ada:hunter2@a:port' } });
    expect(ended).toMatchObject({ code: 1, stdout: expect.stringMatching(/ERR_PROXY_CONFIG.*HTTPS_PROXY/) });
    expect(ended.stdout).not.toContain('hunter2');
  });

  test('has colour on a terminal', async () => {
    const { stdout } = await execute('script', [
      '-qec',
      `"${process.execPath}" "${CLI}" explain a.test`,
      '/dev/null',
    ]);
    expect(stdout).toContain('\x1b[32mdirect');
  });
});

describe('doctor', () => {
  async function doctor(url, env) {
    const [text, json] = [await cli(['doctor', url], { env }), await cli(['doctor', '--json', url], { env })];
    const { ok, steps } = JSON.parse(json.stdout);
    expect([text.code, json.code]).toEqual(ok ? [0, 0] : [1, 1]);
    expect(text.stdout.match(/^(ok|FAIL) .* \d+ ms /gm)).toHaveLength(steps.length);
    expect(JSON.stringify([text, json])).not.toMatch(/hunter2|YWRhOmh1bnRlcjI/);
    return { names: steps.map(({ step }) => step).join(', '), last: steps.at(-1) };
  }

  test.each([
    ['https', startProxy, 'proxy DNS, TCP, authentication, tunnel, TLS'],
    ['http', startProxy, 'proxy DNS, TCP, authentication'],
    ['https', startSocks, 'proxy DNS, TCP, authentication, tunnel, TLS'],
    [
      'https',
      (options) => startProxy({ ...options, tls: true }),
      'proxy DNS, TCP, proxy TLS, authentication, tunnel, TLS',
    ],
  ])('walks the path of an %s URL (%#)', async (scheme, start, middle) => {
    const [origin, proxy] = [await startOrigin(), await start({ login: 'ada:hunter2' })];
    const { names, last } = await doctor(`${origin[scheme]}/?token=hunter2`, { ALL_PROXY: proxy.url });
    expect([names, last.detail]).toEqual([`settings, route, ${middle}, response`, '200 OK']);
    expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  });

  test("says that a forwarded request's 403 may be the proxy's", async () => {
    const proxy = await startProxy({ check: () => ({ status: 403 }) });
    const { last } = await doctor('http://origin.test', { HTTP_PROXY: proxy.url });
    expect(last.detail).toMatch(/^403 Forbidden, which may be from the proxy/);
  });

  test.each([
    ['settings', async () => 'ftp://ada:hunter2@a', /ALL_PROXY/],
    ['route', async () => 'pac+data:,(', /PAC/],
    ['TCP', async () => `ada:hunter2@127.0.0.1:${await closedPort()}`, /ALL_PROXY/],
    [
      'authentication',
      async () => `ada:hunter2@${(await startProxy({ login: 'a:b' })).address}`,
      /offers Basic/,
    ],
    ['tunnel', async () => (await startProxy({ check: () => ({ status: 403 }) })).url, /403.*NO_PROXY/],
    ['TLS', async () => (await startProxy()).url, /Inspection CA.*PROXYWIDE_CA/],
  ])('stops at %s with the cause and the setting', async (step, proxy, words) => {
    const origin = await startOrigin({ cert: 'private' });
    const { last } = await doctor(origin.https, { ALL_PROXY: await proxy() });
    expect(last).toMatchObject({ step, ok: false, detail: expect.stringMatching(words) });
    expect(origin.seen).toEqual([]);
  });
});

describe('run', () => {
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

  test('its relay admits no client without the login', async () => {
    const env = { HTTP_PROXY: (await startProxy()).url };
    const { stdout } = await cli(
      ['run', 'sh', '-c', 'curl -so /dev/null -w %{http_code} -x "${http_proxy#*@}" http://origin.test'],
      { env },
    );
    expect(stdout).toBe('407');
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
});

describe('relay', () => {
  test('serves until it is told to stop', async () => {
    const [origin, proxy, port] = [await startOrigin(), await startSocks(), await closedPort()];
    const onSpawn = async (child, output) => {
      await until(() => output.stdout);
      await execute('curl', ['-x', `me:pw@127.0.0.1:${port}`, origin.http]);
      child.kill('SIGINT');
    };
    const env = { ALL_PROXY: proxy.url, PROXYWIDE_RELAY_LOGIN: 'me:pw' };
    const { code, stdout } = await cli(['relay', '--json', '--port', port], { env, onSpawn });
    expect([code, origin.seen.map(proxy.carried)]).toEqual([0, [true]]);
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toMatchObject([
      { event: 'listening', port },
      { event: 'connect', route: proxy.url },
    ]);
  });

  test('refuses another address without a login', async () => {
    expect(await cli(['relay', '--port', '0', '--host', '0.0.0.0'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('PROXYWIDE_RELAY_LOGIN'),
    });
  });
});
