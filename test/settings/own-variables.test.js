'use strict';
const { describeUnknownVariables } = require('../../src/settings/validate');
const { parseHeaderLines } = require('../../src/settings/secrets');
const { inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');

describe('a variable that we do not know', () => {
  test.each([
    ['PROXYWIDE_PROXI', 'PROXYWIDE_PROXY'],
    ['proxywide_proxy', 'PROXYWIDE_PROXY'],
    ['PROXY_WIDE_SOCKET', 'PROXYWIDE_SOCKETS'],
    ['PROXYWIDE_AUHT', 'PROXYWIDE_AUTH'],
    ['PROXYWIDE_PASSWORD', 'PROXYWIDE_AUTH'],
    ['PROXYWIDE_CAFILE', 'PROXYWIDE_CA'],
    ['PROXYWIDE_CHILD', 'PROXYWIDE_CHILDREN'],
    ['PROXYWIDE_TIMOUT', 'PROXYWIDE_TIMEOUT'],
    ['PROXYWIDE_NO_PROXY', 'NO_PROXY'],
  ])('%s is taken for %s', (name, meant) => {
    process.env[name] = 'set';
    const lines = describeUnknownVariables();
    delete process.env[name];
    expect(lines).toEqual([expect.stringMatching(new RegExp(`^${name} .* mean ${meant}\\?$`))]);
  });

  test('is reported once in a process tree, without its value', async () => {
    const { stderr } = await runScenario(
      () =>
        void require('node:child_process').execFileSync(process.execPath, ['-e', ''], { stdio: 'inherit' }),
      { env: { PROXYWIDE_AUHT: 'ada:hunter2', PROXYWIDE_EMPTY: '', PROXYWIDE_TIMEOUT: '5000' } },
    );
    expect(stderr.match(/PROXYWIDE_\w+/g)).toEqual(['PROXYWIDE_AUHT', 'PROXYWIDE_AUTH']);
    expect(stderr).not.toContain('hunter2');
  });

  test('is reported if it was set after the start, when a request goes direct', async () => {
    const { stderr } = await runScenario(({ proxywide }) => {
      process.env.PROXYWIDE_PROXI = 'proxy.test:1';
      return proxywide.explain('https://a.test');
    });
    expect(stderr).toContain('PROXYWIDE_PROXI');
  });
});

describe('PROXYWIDE_HEADERS', () => {
  test('takes CRLF, blank lines, indentation, repeats and colons in a value', () => {
    expect(parseHeaderLines('A: 1\r\n\r\n  B:x: y \nA:', 'it')).toBe('A: 1\r\nB: x: y\r\nA: \r\n');
  });

  test.each([
    ['A: 1\nhunter2', /line 2 is no header/],
    ['X Key: hunter2', /line 1 is no header/],
    [': hunter2', /line 1 is no header/],
    ['A: hunter2\rB: 2', /no line break/],
    ['Host: hunter2', /set by the request/],
  ])('refuses %j without quoting it', (text, words) => {
    expect(() => parseHeaderLines(text, 'it')).toThrow(words);
    expect(() => parseHeaderLines(text, 'it')).not.toThrow(/hunter2/);
  });

  test('goes to the proxy, is live, fails each request while it is wrong, and yields to the option', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const failures = await inChild(
      async ({ http, fetch, failure, proxywide }, urls) => {
        await fetch(urls.https);
        await http(urls.http);
        process.env.PROXYWIDE_HEADERS = 'hunter2';
        const failures = [
          await failure(http(urls.https)),
          await failure(http(urls.http)),
          await failure(fetch(urls.http)),
        ];
        proxywide.bootstrap({ proxyHeaders: { 'X-Team': 'red' } });
        await http(urls.https);
        return failures;
      },
      { env: { PROXYWIDE_PROXY: proxy.url, PROXYWIDE_HEADERS: 'X-Team: blue' }, input: origin.urls },
    );
    expect(proxy.seen.map(({ headers }) => headers['x-team'])).toEqual(['blue', 'blue', 'red']);
    expect(origin.seen[0].headers['x-team']).toBeUndefined();
    const refused = { code: 'ERR_PROXY_CONFIG', message: expect.stringContaining('PROXYWIDE_HEADERS') };
    expect(failures).toMatchObject([refused, refused, refused]);
    expect(JSON.stringify(failures)).not.toContain('hunter2');
  });
});
