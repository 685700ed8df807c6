'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { readUserFile } = require('../../src/settings/user-file');
const { cli, inChild } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

const SAMPLE = fs.readFileSync(path.join(__dirname, 'samples', 'first.proxywiderc'), 'utf8');
const KNOWN = ['NO_PROXY', ...'PROXY AUTH CA LOG TIMEOUT HEADERS'.split(' ').map((n) => `PROXYWIDE_${n}`)];

const homeWith = (content) => temporaryDirectory({ '.proxywiderc': content });
const fileIn = (home) => path.join(home, '.proxywiderc');
const at = (HOME, env) => ({ env: { HOME, USERPROFILE: HOME, ...env } });
const valuesOf = ({ settings }) =>
  Object.fromEntries([...settings].map(([name, { value }]) => [name, value]));
const read = (content) => readUserFile(fileIn(homeWith(content)), KNOWN);
const logins = (proxy) => proxy.seen.flatMap(({ headers }) => headers['proxy-authorization'] ?? []);

test.each([
  ['as it is', (text) => text],
  ['with a BOM and CRLF', (text) => `\uFEFF${text.replace(/\r?\n/g, '\r\n')}`],
  ['with CR', (text) => text.replace(/\r?\n/g, '\r')],
  ['as UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le')],
  ['as big-endian UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
  ['with no last line break', (text) => text.trimEnd()],
  ['with a comment in Latin-1', (text) => Buffer.concat([Buffer.from('# é\n', 'latin1'), Buffer.from(text)])],
])('the stored sample is read %s', (_, save) => {
  expect(valuesOf(read(save(SAMPLE)))).toEqual({
    PROXYWIDE_PROXY: 'http://proxy.corp:3128',
    PROXYWIDE_AUTH: 'CORP\\nancy:se#cret "$x"',
    NO_PROXY: '.corp.example, 10.0.0.0/8',
    PROXYWIDE_CA: '~/corp.pem',
    PROXYWIDE_TIMEOUT: '5000',
    PROXYWIDE_HEADERS: 'X-Team: blue\nX-Site: Zürich\nX-Key: a=b',
  });
});

test.each([
  ['PROXYWIDE_AUTH="CORP\\nancy:x"', 'CORP\\nancy:x'],
  ['PROXYWIDE_AUTH=ada:x # mine', 'ada:x'],
  ["PROXYWIDE_AUTH='ada:x ' # it's mine", 'ada:x '],
  ['PROXYWIDE_AUTH=ada:it\'s=a "b"', 'ada:it\'s=a "b"'],
])('%s is the login %j', (line, login) => {
  expect(valuesOf(read(line))).toEqual({ PROXYWIDE_AUTH: login });
});

test.each([
  ['PROXYWIDE_AUTH=ada:hunter2#x', /quotes/],
  ['PROXYWIDE_AUTH=ada:x #hunter2', /quotes/],
  ['PROXYWIDE_PROXY=http://ada:x #hunter2@a:1', /quotes/],
  ['PROXYWIDE_PROXY=a:1:ada:x #hunter2', /quotes/],
  ['PROXYWIDE_AUTH="ada:hunter2\nNO_PROXY="a"', /not closed/],
  ["PROXYWIDE_AUTH='ada:it's hunter2'", /after its closing quote/],
  ["PROXYWIDE_AUTH='ada:x'#hunter2'", /after its closing quote/],
  ['PROXYWIDE_AUTH=“ada:hunter2”', /straight/],
  ['hunter2', /NAME=value/],
  ['set PROXYWIDE_AUTH=ada:hunter2', /NAME=value/],
  ['PROXYWIDE_AUTH: ada:hunter2', /NAME=value/],
  ['PROXYWIDE_PROXI=http://ada:hunter2@a:1', /write PROXYWIDE_PROXY/],
  ['PROXYWIDE_AUTH=ada:hunter2\xe9', /UTF-8/],
])('%j is refused with the file, the line and the cure', (line, cure) => {
  const file = read(Buffer.from(`# first\n${line}\n`, line.endsWith('é') ? 'latin1' : 'utf8'));
  const { code, message } = file.failure.error;
  expect([code, file.settings.size]).toEqual(['ERR_PROXY_CONFIG', 0]);
  expect(message).toContain(`${file.path} cannot be used: line 2 `);
  expect(message).toMatch(cure);
  expect(message).not.toContain('hunter2');
});

test('the limit is 64 KiB', () => {
  const sized = (bytes) => read('PROXYWIDE_PROXY=a:1\n'.padEnd(bytes, '#'));
  expect(valuesOf(sized(65_536))).toEqual({ PROXYWIDE_PROXY: 'a:1' });
  expect(sized(65_537).failure.error.message).toContain('64 KiB');
});

test("a relative path starts from the file's folder", () => {
  const file = read('PROXYWIDE_CA=certs/corp.pem\nPROXYWIDE_LOG=stderr');
  const PROXYWIDE_CA = path.join(file.path, '../certs/corp.pem');
  expect(valuesOf(file)).toEqual({ PROXYWIDE_CA, PROXYWIDE_LOG: 'stderr' });
});

test('the preload follows it, also in a child with another home, whose environment has none of it', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
  const home = homeWith(
    `PROXYWIDE_PROXY=${proxy.address}\nPROXYWIDE_AUTH=ada:hunter2\nPROXYWIDE_HEADERS=X-Key: k3y`,
  );
  const printed = await inChild(
    async ({ http, fetch }, { urls, other }) => {
      await http(urls.http);
      await fetch(urls.https);
      const execFile = require('node:util').promisify(require('node:child_process').execFile);
      const code = `fetch('${urls.http}').then(() => console.log(process.env))`;
      const envs = [process.env, { HOME: other, USERPROFILE: other }];
      return Promise.all(
        envs.map(async (env) => (await execFile(process.execPath, ['-e', code], { env })).stdout),
      );
    },
    { ...at(home), input: { urls: origin.urls, other: temporaryDirectory() } },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([true, true, true, true]);
  expect(proxy.seen.at(-1).headers['x-key']).toBe('k3y');
  expect(printed.join()).not.toMatch(/hunter2|k3y/);
});

test.each([
  ['a setting of its own', (proxy) => `PROXYWIDE_PROXY=${proxy.address}\nPROXYWIDE_AUTH=ada:x`],
  ['the URL', (proxy) => `https_proxy=http://ada:x@${proxy.address}`],
])("a variable outranks it, and the login in %s goes only to the file's proxy", async (_, content) => {
  const origin = await startOrigin();
  const [company, wrapper] = [await startProxy({ login: 'ada:x' }), await startProxy({ login: 'ada:x' })];
  const [refused, served] = await inChild(
    async ({ http, failure }, { url, company }) => {
      const first = await failure(http(url));
      process.env.HTTPS_PROXY = company;
      return [first, await http(url)];
    },
    {
      ...at(homeWith(`${content(company)}\nPROXYWIDE_HEADERS=X-Key: 1`), { HTTPS_PROXY: wrapper.address }),
      input: { url: origin.https, company: company.address },
    },
  );
  expect([refused.code, served.status]).toEqual(['ERR_PROXY_AUTH', 200]);
  expect([logins(wrapper), wrapper.seen[0].headers['x-key']]).toEqual([[], undefined]);
  expect(company.seen[0].headers['x-key']).toBe('1');
});

test('a login in a file that names no proxy goes nowhere, and the error says so', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const { message } = await inChild(({ http, failure }, url) => failure(http(url)), {
    ...at(homeWith('PROXYWIDE_AUTH=ada:x'), { HTTPS_PROXY: proxy.address }),
    input: origin.https,
  });
  expect(logins(proxy)).toEqual([]);
  expect(message).toMatch(/\.proxywiderc was kept back.*PROXYWIDE_PROXY/);
});

test('a file that cannot be used fails each request, and spares loopback', async () => {
  const origin = await startOrigin();
  const homes = [homeWith('PROXYWIDE_PROXY http://a:1'), temporaryDirectory({ '.proxywiderc/a': '' })];
  for (const home of homes) {
    const [status, ...errors] = await inChild(
      async ({ http, fetch, failure, converse }, { urls, port }) => [
        (await http(urls.http.replace('origin.test', '127.0.0.1'))).status,
        await failure(http(urls.https)),
        await failure(fetch(urls.http)),
        await failure(converse(require('node:net').connect(port, 'origin.test'), '')),
      ],
      { ...at(home), input: { urls: origin.urls, port: origin.tcp.port } },
    );
    const refused = { code: 'ERR_PROXY_CONFIG', message: expect.stringContaining(fileIn(home)) };
    expect([status, ...errors]).toMatchObject([200, refused, refused, refused]);
  }
});

test('it is read once, and explain names it', async () => {
  const home = homeWith('PROXYWIDE_PROXY=a:1\nno_proxy=b.test');
  const { stdout } = await cli(['explain', 'a.test', 'b.test'], at(home));
  expect(stdout).toContain(`PROXYWIDE_PROXY in ${fileIn(home)}`);
  expect(stdout).toContain(`no_proxy in ${fileIn(home)} entry "b.test"`);
  const { routes } = await inChild(
    ({ proxywide }, file) => {
      const handle = proxywide.bootstrap();
      require('node:fs').rmSync(file);
      handle.configure({ timeout: 5 });
      return handle.explain('https://a.test');
    },
    { ...at(home), preload: false, input: fileIn(home) },
  );
  expect(routes).toEqual(['http://a:1']);
});

test("it may hold the relay's variables", async () => {
  const home = homeWith('PROXYWIDE_RELAY_LOGIN=ada:x\nftp_proxy=a:1');
  const { stdout, stderr } = await cli(['explain', 'a.test'], at(home));
  expect([stdout, stderr]).toEqual([expect.stringContaining('no proxy is set for https'), '']);
});
