'use strict';
const fs = require('node:fs');
const { cli, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { certificate, certificatePath, temporaryDirectory } = require('../support/resources');

/** Keeps the machine's own npm files out of it. */
const at = (HOME) => ({ HOME, PREFIX: HOME });
const utf16 = (text) => Buffer.from(`\uFEFF${text}`, 'utf16le');

/** Each has files, variables, and the port of the proxy that npm would use. The folder is `project/packages/a`. */
const RANKS = {
  'the user': [{ 'home/.npmrc': 'proxy=http://p.test:1' }, {}, 1],
  'https-proxy before proxy': [
    { 'home/.npmrc': 'https-proxy=p.test:2', 'project/.npmrc': 'proxy=p.test:1' },
    {},
    2,
  ],
  'the project before the user': [
    { 'home/.npmrc': 'proxy=p.test:1', 'project/.npmrc': 'proxy=p.test:2' },
    {},
    2,
  ],
  'a variable in any case first': [
    { 'project/.npmrc': 'proxy=p.test:1' },
    { Npm_Config_Proxy: 'p.test:2' },
    2,
  ],
  'the nearest project only': [
    {
      'project/.npmrc': 'proxy=p.test:1',
      'project/packages/a/package.json': '{}',
      'home/.npmrc': 'proxy=p.test:2',
    },
    {},
    2,
  ],
  'the root of a workspace': [
    {
      'project/package.json': '{ "workspaces": ["./{apps,packages}/*"] }',
      'project/.npmrc': 'proxy=p.test:1',
      'project/packages/a/package.json': '{}',
      'project/packages/a/.npmrc': 'proxy=p.test:2',
    },
    {},
    1,
  ],
  userconfig: [
    { 'home/.npmrc': 'proxy=p.test:1', 'home/b': 'proxy=p.test:2' },
    { NPM_CONFIG_USERCONFIG: '~/b' },
    2,
  ],
  'the global file under prefix': [
    { 'home/.npmrc': 'prefix=~/g', 'home/g/etc/npmrc': 'proxy=p.test:1' },
    {},
    1,
  ],
  'false, then the standard variables': [
    { 'home/.npmrc': 'proxy=p.test:1', 'project/.npmrc': 'proxy=false' },
    { HTTPS_PROXY: 'p.test:2' },
    2,
  ],
  'references, comments and quotes': [
    { 'home/.npmrc': '#proxy=a\nproxy = "p.test:${N}${NO?}"\n;proxy=b' },
    { N: '3' },
    3,
  ],
  'UTF-16 with CRLF': [{ 'home/.npmrc': utf16('proxy=p.test:1\r\n') }, {}, 1],
};

test("PROXYWIDE_PROXY=npm ranks npm's sources as npm does, for both schemes", async () => {
  const input = Object.entries(RANKS).map(([name, [files, env]]) => {
    const root = temporaryDirectory({
      'project/package.json': '{}',
      'project/packages/a/.keep': '',
      ...files,
    });
    return {
      name,
      cwd: `${root}/project/packages/a`,
      env: { ...at(`${root}/home`), PROXYWIDE_PROXY: 'npm', ...env },
    };
  });
  const routes = await inChild(
    async ({ proxywide }, cases) => {
      const routes = {};
      for (const { name, cwd, env } of cases) {
        process.chdir(cwd);
        Object.assign(process.env, env);
        const handle = proxywide.bootstrap();
        routes[name] = [
          (await handle.explain('https://a.test')).routes,
          (await handle.explain('http://a.test')).routes,
        ].flat();
        handle.stop();
        for (const key of Object.keys(env)) delete process.env[key];
      }
      return routes;
    },
    { input, preload: false },
  );
  const expected = Object.entries(RANKS).map(([name, [, , port]]) => [
    name,
    Array(2).fill(`http://p.test:${port}`),
  ]);
  expect(routes).toEqual(Object.fromEntries(expected));
});

test.each([
  ['cafile', `cafile=${certificatePath('private-ca')}`],
  ['ca', `ca[]=${JSON.stringify(certificate('private-ca'))}`],
])('it follows noproxy, and adds %s to the trust', async (_, line) => {
  const [inspected, usual, proxy] = [
    await startOrigin({ cert: 'private' }),
    await startOrigin(),
    await startProxy(),
  ];
  const HOME = temporaryDirectory({
    '.npmrc': `proxy=${proxy.url}\nnoproxy[]=a.test\nnoproxy[]=b.test\n${line}`,
  });
  const { reason } = await inChild(
    async ({ fetch, http, proxywide }, urls) => {
      await Promise.all(urls.flatMap((url) => [fetch(url), http(url)]));
      return proxywide.explain('https://www.b.test');
    },
    { env: { ...at(HOME), PROXYWIDE_PROXY: 'npm' }, input: [inspected.https, usual.https] },
  );
  expect([...inspected.seen, ...usual.seen].map(proxy.carried)).toEqual([true, true, true, true]);
  expect(reason).toBe(`noproxy in ${HOME}/.npmrc entry "b.test"`);
});

test('it says so if npm has no proxy', async () => {
  const { stderr } = await runScenario(({ proxywide }) => proxywide.explain('https://a.test'), {
    env: { ...at(temporaryDirectory()), PROXYWIDE_PROXY: 'npm' },
  });
  expect(stderr).toMatch(/npm has no proxy.*npm config set/);
});

test('explain mentions an .npmrc with a proxy only while none is set, and not its password', async () => {
  const HOME = temporaryDirectory({ '.npmrc': 'https-proxy=http://ada:hunter2@p.test:1' });
  const [unset, set] = await Promise.all(
    [{}, { HTTPS_PROXY: 'p.test:2' }].map((env) =>
      cli(['explain', 'a.test'], { env: { ...at(HOME), ...env } }),
    ),
  );
  expect(unset.stdout).toMatch(/route: +direct\n.*\n.*\.npmrc.*PROXYWIDE_PROXY=npm/);
  expect(unset.stdout).not.toContain('hunter2');
  expect(set.stdout).not.toContain('npm');
});

test("the global file is the one that npm's own names, as Debian's does", async () => {
  const root = temporaryDirectory({
    'etc/npmrc': 'proxy=p.test:7',
    'share/npm/bin/npm-cli.js': '',
    'bin/a': '',
  });
  fs.writeFileSync(`${root}/share/npm/npmrc`, `globalconfig=${root}/etc/npmrc`);
  fs.symlinkSync('../share/npm/bin/npm-cli.js', `${root}/bin/npm`);
  const explainWith = async ({ proxywide }, execPath) => {
    process.execPath = execPath;
    return (await proxywide.explain('https://a.test')).routes;
  };
  // The npm is beside Node, and then only on the PATH.
  for (const [input, PATH] of [
    [`${root}/bin/node`, ''],
    [`${root}/other/bin/node`, `${root}/bin`],
  ]) {
    const env = { ...at(`${root}/home`), PATH, PROXYWIDE_PROXY: 'npm' };
    expect(await inChild(explainWith, { preload: false, cwd: root, env, input })).toEqual([
      'http://p.test:7',
    ]);
  }
});

test("DESTDIR goes before Node's prefix, as for npm", async () => {
  const root = temporaryDirectory({ 'staged/opt/node/etc/npmrc': 'proxy=p.test:8' });
  const routes = await inChild(
    async ({ proxywide }) => {
      process.execPath = '/opt/node/bin/node';
      return (await proxywide.explain('https://a.test')).routes;
    },
    {
      preload: false,
      cwd: root,
      env: { HOME: `${root}/home`, PATH: '', DESTDIR: `${root}/staged`, PROXYWIDE_PROXY: 'npm' },
    },
  );
  expect(routes).toEqual(['http://p.test:8']);
});
