'use strict';
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const fc = require('../support/fast-check');
const { inspect } = require('node:util');
const { describeRoute } = require('../../src/settings/host');
const { parseProxySetting } = require('../../src/settings/proxy-setting');
const { runScenario } = require('../support/child');
const { temporaryDirectory } = require('../support/resources');

function read(value) {
  const setting = parseProxySetting(value, 'X');
  return setting.kind === 'pac' ? `pac+${setting.url}` : setting.routes.map(describeRoute).join(', ');
}

test.each([
  'http://pac.corp/proxy.pac',
  'https://pac.corp:8443/eu/wpad.dat',
  'http://ada:x@pac.corp/pac',
  'http://pac.corp/getpac.aspx?site=paris,lyon',
  'http://pac.corp/proxy.pac?user=ada@corp.test&at=10:30',
  'http://isa.corp:8080/array.dll?Get.Routing.Script',
  'file:///etc/corp/proxy',
  'data:,function FindProxyForURL() { return "DIRECT" }',
  'data:application/x-ns-proxy-autoconfig;base64,AAAA',
])('%s is a PAC URL', (url) => {
  expect([url, `"${url}"`, `PAC+${url}`].map(read)).toEqual(Array(3).fill(`pac+${url}`));
});

test.each([
  ['CORP\\ada', 'secret'],
  ['corp.test\\ada', 'p@s#s/?\\'],
  ['ada@corp.test', 'a#b'],
])('the login %s:%s in a PAC URL goes to the host after it', (user, password) => {
  const { url } = parseProxySetting(`pac+http://${user}:${password}@pac.corp/p.pac?to=a@b`, 'X');
  const parsed = new URL(url);
  const login = [parsed.username, parsed.password].map(decodeURIComponent);
  expect([...login, parsed.host, parsed.search]).toEqual([user, password, 'pac.corp', '?to=a@b']);
});

test('the password of host:port:user:password is all the rest', () => {
  const [[{ login }]] = parseProxySetting('a:1:ada:x,direct,y;z>w', 'X').routes;
  expect([login.username, login.password()]).toEqual(['ada', 'x,direct,y;z>w']);
  expect(inspect(login, { showHidden: true })).not.toContain('ada');
});

test('a full path is a PAC file, with or without pac+', () => {
  const file = path.resolve('/corp/a b#1.pac');
  expect([file, `pac+${file}`, `pac+"${file}"`].map(read)).toEqual(
    Array(3).fill(`pac+${pathToFileURL(file)}`),
  );
});

test.each([
  ['PROXY a:1; DIRECT', 'http://a:1, direct'],
  ['proxy a:1;PROXY b:2;', 'http://a:1, http://b:2'],
  ['return "PROXY a:1; DIRECT";', 'http://a:1, direct'],
  ['SOCKS5 a:1, SOCKS b:2; HTTPS c:3', 'socks5h://a:1, socks4://b:2, https://c:3'],
  ['a:1:ada:top;secret', 'http://***@a:1'],
  ['a:1:ada:top,secret>more;', 'http://***@a:1'],
  ['a:1:ada:x,direct,y', 'http://***@a:1'],
  ['PROXY ada:x;y@a:1; DIRECT', 'http://***@a:1, direct'],
  ['a:1;b:2', 'http://a:1, http://b:2'],
  ['ada:x@a:1;bob:y@b:2', 'http://***@a:1, http://***@b:2'],
  ['http://ada:12:b:c@a:1', 'http://***@a:1'],
  ['proxy.corp:3128:ada:x', 'http://***@proxy.corp:3128'],
  ['socks5://10.0.0.1:1080:ada:x:y', 'socks5://***@10.0.0.1:1080'],
  // These only look like one of the above.
  ['proxy , direct', 'http://proxy:80, direct'],
  ['proxy.pac:8080', 'http://proxy.pac:8080'],
  ['ada;zone=eu:x@a:1', 'http://***@a:1'],
  ['http://ada:12/proxy.pac@a:1', 'http://***@a:1'],
  ['ada.king:1234@proxy:8080', 'http://***@proxy:8080'],
  ['http://pac.corp:8080/', 'http://pac.corp:8080'],
])('%j is %s', (value, routes) => {
  expect(read(value)).toBe(routes);
});

test.each([
  ['pac.corp/proxy.pac', /pac\+http:\/\/host/],
  ['missing.pac', /pac\+ and a full path/],
  ['pac://pac.corp/proxy', /pac\+http/],
  ['a:1, http://pac.corp/proxy.pac', /stand alone; write pac\+/],
  ['a:1 b:2', /commas between proxies/],
  ['HTTPS_PROXY=http://ada:hunter2@a:1', /only the value/],
  ['--proxy-server=a:1', /only the value/],
  ['proxy.corp:3128@ada:hunter2', /user:password@host:port/],
  ['proxy.corp:3128@CORP\\ada:hunter2', /user:password@host:port/],
  ['http://proxy.corp:3128@ada:p@hunter2', /follow the host.*user:password@host:port/],
  ['proxy.corp:3128:ada:p@hunter2', /follow the host/],
  ['proxy:3128:ada:p@hunter2:80', /follow the host/],
  ['a:1:ada@corp.test:p@hunter2', /follow the host/],
  ['[::1]:1:ada:p@hunter2', /follow the host/],
  ['socks5://[::1]:1:ada:p@hunter2', /follow the host/],
  ['a:1:ada:x, hunter2', /whole value/],
  ['a:1:ada:x>hunter2:80', /whole value/],
  ['a:1:ada:x,direct', /whole value/],
  ['a:1:ada:x,http://hunter2', /whole value/],
  ['a:1:ada:x;b:2:bob:hunter2', /whole value/],
  ['b:2, a:1:ada:x,hunter2', /whole value/],
  ['http=a:1:ada:x;https=hunter2', /whole value/],
  ['ada:hunter2@socks5://a:1', /after the login.*user:password@host:port/],
  ['a:1:ada:x@http://hunter2', /follow the host/],
  ['a:1:ada@corp.test:4711', /follow the host/],
  ['pac+http://CORP/ada:hunter2@pac.corp/proxy.pac', /%2F/],
  ['pac+http://ada:12#hunter2@pac.corp/proxy.pac', /%23/],
  ['10.0.0.1:9000@ada:4711', /follow the host/],
  ['ada:hunter2:proxy.corp:3128', /user:password@host:port/],
  ['ada@hunter2:proxy.corp:3128', /user:password@host:port/],
  ['proxy.corp:3128 ada:hunter2', /user:password@host:port/],
  ['http://proxy.corp:3128?password=hunter2', /user:password@host:port/],
])('%j is answered with the right spelling', (value, spelling) => {
  let error;
  try {
    read(value);
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toMatchObject({ code: 'ERR_PROXY_CONFIG', message: expect.stringMatching(spelling) });
  expect(inspect(error)).not.toMatch(/hunter2|4711/);
});

test('no part of a password after host:port:user is shown, whatever stands in it', () => {
  const glue = fc.string({
    unit: fc.constantFrom(...',;> @:/=#?"\\.', ':80', '.pac', 'http://', 'direct,'),
    minLength: 1,
    maxLength: 3,
  });
  const hosts = fc.constantFrom('a:1', 'proxy.corp:3128', 'socks5://10.0.0.1:1080', 'b:2, a:1', '[::1]:1');
  const users = fc.constantFrom('ada', 'ada@corp.test', 'CORP\\ada');
  fc.assert(
    fc.property(
      hosts,
      users,
      fc.array(glue, { minLength: 1, maxLength: 3 }),
      glue,
      (host, user, glues, last) => {
        const password = `x${glues.map((each) => `${each}hunter2`).join('')}${last}`;
        let shown;
        try {
          shown = read(`${host}:${user}:${password}`);
        } catch (error) {
          shown = inspect(error);
        }
        expect(shown).not.toContain('hunter2');
      },
    ),
    { numRuns: 3000 },
  );
});

test("a Windows path is a PAC file's", () => {
  const attempt = () => read('C:\\Corp\\proxy.pac');
  if (process.platform === 'win32') expect(attempt()).toBe('pac+file:///C:/Corp/proxy.pac');
  else expect(attempt).toThrow(/Windows path.*PAC file/);
});

test('pasted values choose the route of each scheme, and a doubtful one gets a warning', async () => {
  const home = temporaryDirectory({ 'proxy.pac': 'function FindProxyForURL() { return "PROXY p:9" }' });
  const table = {
    'http=a:1;https=ada:x;y@b:2;ftp=c:3;': ['http://a:1', 'http://***@b:2', 'http://***@b:2'],
    'HTTP=http://a:1 socks=s:4': ['http://a:1', 'socks4://s:4', 'socks4://s:4'],
    'http=direct; https=b:2; socks=socks5://s:5': ['direct', 'http://b:2', 'socks5://s:5'],
    'https=b:2': [expect.stringMatching(/no proxy for http; add http=/), 'http://b:2', 'http://b:2'],
    'proxy.pac': Array(3).fill('http://p:9'),
    'pac+~/proxy.pac': Array(3).fill('http://p:9'),
    'http://a:1/config/hunter2': Array(3).fill('http://a:1'),
  };
  const scenario = async ({ proxywide }, values) => {
    const routeOf = (scheme) =>
      proxywide.explain(`${scheme}://origin.test:1`).then(({ routes }) => routes.join(), String);
    const results = [];
    for (const value of values) {
      process.env.PROXYWIDE_PROXY = value;
      results.push(await Promise.all(['ws', 'https', 'tcp'].map(routeOf)));
    }
    return results;
  };
  const env = { HOME: home, USERPROFILE: home };
  const { result, stderr } = await runScenario(scenario, { input: Object.keys(table), cwd: home, env });
  expect(result).toEqual(Object.values(table));
  expect(stderr.match(/\S+ \w*Warning: .*/g)).toEqual([
    expect.stringMatching(/WARN_PROXY_SETTING.*path .* is ignored.*pac\+/),
  ]);
  expect(stderr).not.toContain('hunter2');
});

test('a port alone is no address', () => {
  expect(() => read('3128')).toThrow(/a port with no host/);
});
