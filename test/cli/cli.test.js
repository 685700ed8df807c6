'use strict';
const { version } = require('../../package.json');
const { CLI, cli, execute, skipTestCa } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startSocks } = require('../support/proxy');
const { closedPort, temporaryDirectory, until } = require('../support/resources');

skipTestCa();

test('--help and --version run whatever the settings are', async () => {
  const env = { HTTPS_PROXY: 'ftp://no' };
  expect(await cli(['--version'], { env })).toMatchObject({ code: 0, stdout: `${version}\n` });
  expect(await cli(['--help'], { env })).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('doctor URL'),
  });
});

test('wrong usage ends with 2, and points to --help', async () => {
  const lines = [
    ...['', 'nope', 'explain', 'explain --nope a', 'doctor a b', 'doctor http://', 'run --', 'relay'],
    ...['trace', 'trace --json true', 'env tcsh'],
  ];
  const ended = await Promise.all(lines.map((line) => cli(line.split(' ').filter(Boolean))));
  expect(ended).toMatchObject(
    lines.map(() => ({ code: 2, stdout: '', stderr: expect.stringContaining('--help') })),
  );
});

describe('explain', () => {
  const env = { HTTPS_PROXY: 'http://ada:hunter2@proxy.test:3128', NO_PROXY: '.corp' };

  test('prints the route and the setting', async () => {
    const { stdout } = await cli(['explain', 'https://a.test', 'b.corp'], { env });
    expect(stdout.split('\n')).toEqual([
      ...['https://a.test/', '  route:  http://***@proxy.test:3128', '  reason: HTTPS_PROXY'],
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
    [{ PROXYWIDE_CA: '/missing.pem' }, /PROXYWIDE_CA cannot be used/],
    [{ PROXYWIDE_AUTH: 'ada' }, /PROXYWIDE_AUTH cannot be used/],
  ])('points out the trap in %j', async (env, words) => {
    expect(await cli(['explain', 'https://a.test'], { env })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(words),
      stderr: '',
    });
  });

  const PLAIN = 'http://ada:hunter2@proxy.test:3128';

  test.each([
    [{ HTTPS_PROXY: 'ada:hunter2@a:1' }, /^HTTPS_PROXY .*speak TLS to the proxy\. Write it with its scheme/],
    [{ HTTPS_PROXY: `"${PLAIN}"` }, /misread it\. Write it with its scheme, no quotes/],
    [{ HTTPS_PROXY: 'http://ada:p@hunter2#x@a:1' }, /percent-encoded login/],
    [{ HTTPS_PROXY: 'http://a:1,http://b:1' }, /Move it to PROXYWIDE_PROXY/],
    [{ all_proxy: 'socks5://a:1' }, /^all_proxy .*Move it to PROXYWIDE_PROXY/],
    [{ all_proxy: 'socks5://a:1', http_proxy: PLAIN }, /it\. Start them with "proxywide run"/],
    [{ all_proxy: 'socks5://a:1', https_proxy: PLAIN }, undefined],
    [{ HTTPS_PROXY: 'a:1', PROXYWIDE_PROXY: 'socks5://b:1' }, undefined],
    [{ HTTPS_PROXY: 'http://ada:p%40hunter2%23x@a:1/', NO_PROXY: 'test' }, undefined],
  ])('with %j, its one note on other tools is %s', async (env, words) => {
    const { stdout } = await cli(['explain', 'https://a.test'], { env });
    expect(stdout.match(/(?<=note: {3}).*/g)).toEqual(words ? [expect.stringMatching(words)] : null);
    expect(stdout).not.toMatch(/\bada\b|hunter2/);
  });

  test("names the user's file as the source, and fails on one that cannot be read", async () => {
    const withFile = (text) =>
      cli(['explain', 'a.test'], { env: { HOME: temporaryDirectory({ '.proxywiderc': text }) } });
    const [good, bad] = await Promise.all([withFile(`PROXYWIDE_PROXY=${PLAIN}`), withFile('hunter2')]);
    expect([good, bad]).toMatchObject([
      { code: 0, stdout: expect.stringMatching(/reason: PROXYWIDE_PROXY in .*\.proxywiderc\n$/) },
      { code: 1, stdout: expect.stringMatching(/^https.*\n +error: .*\.proxywiderc.*\n$/) },
    ]);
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
