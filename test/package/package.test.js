'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { transformSync } = require('esbuild');
const { ROOT, execute } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { certificatePath, keepOpen, temporaryDirectory } = require('../support/resources');
const { install, pack, run } = require('./install');

jest.setTimeout(600_000);

const tool = (name) => path.join(ROOT, 'node_modules/.bin', name);
const APP = { 'app.js': 'fetch(process.argv[2] ?? process.env.ORIGIN).then((response) => response.text())' };

let packed, project, close;
beforeAll(() => {
  packed = pack();
  project = install(packed.tarball, APP);
  close = keepOpen();
});
afterAll(() => close());

test('the tarball holds only what runs, and the manual', () => {
  const others = packed.files.filter((file) => !/^(dist\/.*\.(js|d\.ts)|docs\/.*\.md)$/.test(file));
  expect(others.sort()).toEqual([
    'CHANGELOG.md',
    'LICENSE',
    'README.md',
    'SECURITY.md',
    'THIRD_PARTY_NOTICES.txt',
    'bootstrap.js',
    'package.json',
    'register.d.ts',
    'register.js',
  ]);
});

test.each([
  ['publint', ['run', '--strict']],
  ['attw', []],
])('%s finds no fault', async (name, args) => {
  expect(await execute(tool(name), [...args, packed.tarball])).toMatchObject({ code: 0 });
});

test.each([
  ['the tarball', () => project],
  ['a git URL', () => install(`git+file://${ROOT}`, APP)],
])('installed from %s, the preload and the CLI work', async (_, installed) => {
  const [cwd, origin, proxy] = [installed(), await startOrigin(), await startSocks()];
  const options = { cwd, env: { HTTPS_PROXY: proxy.url } };
  expect(await execute('node', ['-r', 'proxywide/register', 'app.js', origin.https], options)).toMatchObject({
    code: 0,
    stderr: '',
  });
  expect(await execute('node_modules/.bin/proxywide', ['doctor', origin.https], options)).toMatchObject({
    code: 0,
    stderr: '',
  });
  expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
});

test('npm installs the tarball with no warning, and it has no install script', async () => {
  const cwd = temporaryDirectory({ 'package.json': '{}' });
  const args = ['install', '--prefer-offline', '--no-audit', '--no-update-notifier', packed.tarball];
  expect(await execute('npm', args, { cwd, env: process.env })).toMatchObject({ code: 0, stderr: '' });
  const { scripts } = JSON.parse(fs.readFileSync(`${cwd}/node_modules/proxywide/package.json`, 'utf8'));
  expect(Object.keys(scripts).filter((name) => /install$|^prepare$/.test(name))).toEqual([]);
});

test("as one of Jest's setupFiles, the preload routes each test file's request once", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const source = `test('get', () => new Promise((resolve, reject) => require('node:https')
    .get('${origin.https}', { agent: false }, (response) => response.resume().on('end', resolve)).on('error', reject)));`;
  fs.mkdirSync(path.join(project, 'suite'));
  for (const name of ['a', 'b', 'c']) fs.writeFileSync(path.join(project, `suite/${name}.test.js`), source);
  const config = JSON.stringify({ setupFiles: ['proxywide/register'] });
  const options = { cwd: project, env: { HTTPS_PROXY: proxy.url } };
  expect(await execute(tool('jest'), ['--runInBand', '--config', config], options)).toMatchObject({
    code: 0,
  });
  expect([origin.seen.map(proxy.carried), proxy.seen.length]).toEqual([[true, true, true], 3]);
});

test('the types serve CommonJS and ES modules', async () => {
  const source = `
    import { bootstrap, createAgent, createDispatcher, createRelay, ProxyError, type Options } from 'proxywide';
    import { bind } from 'proxywide/socks';
    import { bootstrap as lite } from 'proxywide/lite';
    import type * as Lite from 'proxywide/lite';
    import { createGlobalProxyAgent } from 'proxywide/global-agent';
    import { get } from 'node:https';
    const options: Options = { proxy: async (url) => url.hostname, auth: ({ schemes }) => schemes[0] };
    bootstrap(options).explain('https://a').then(({ routes }) => routes[0]?.length);
    get('https://a', { agent: createAgent({ maxSockets: 1 }) }).on('error', (error) => error instanceof ProxyError && error.statusCode);
    fetch('https://a', { dispatcher: createDispatcher() });
    createRelay().on('connect', ({ route }) => bind({ host: route }));
    lite(options).stop();
    createGlobalProxyAgent().HTTP_PROXY = null;
    const flags: { proxy?: string; port?: number } = {};
    const undo: () => void = lite({ proxy: flags.proxy, timeout: flags.port }).configure({ authFile: flags.proxy });
    createRelay({ proxy: flags.proxy, maxConnections: flags.port });
    const same: Lite.Options = options;
    const onConnect = ({ route, error }: Lite.ConnectMessage, { statusCode }: Lite.TunnelMessage) => error ?? statusCode ?? route;
    // @ts-expect-error
    bootstrap({ sockets: 'maybe' });`;
  for (const name of ['a.cts', 'a.mts']) fs.writeFileSync(path.join(project, name), source);
  const flags = [
    '--noEmit',
    '--strict',
    '--exactOptionalPropertyTypes',
    '--module',
    'node16',
    '--lib',
    'es2023',
    '--types',
    'node',
    '--typeRoots',
    `${ROOT}/node_modules/@types`,
  ];
  expect(await execute(tool('tsc'), [...flags, 'a.cts', 'a.mts'], { cwd: project })).toMatchObject({
    code: 0,
    stdout: '',
  });
});

describe('the manual', () => {
  const PAGES = [
    'README.md',
    'SECURITY.md',
    ...fs.readdirSync(path.join(ROOT, 'docs')).map((name) => `docs/${name}`),
  ];
  const examples = PAGES.flatMap((page) =>
    [...fs.readFileSync(path.join(ROOT, page), 'utf8').matchAll(/^```(sh|js|dockerfile)\n(.*?)^```/gms)]
      .map(([, language, code], at) => [page, at + 1, language, code])
      // The interop tests run that one behind NTLM.
      .filter(([, , , code]) => !code.includes('tar xzf')),
  );

  /** The command that does what an example does. An image's steps are run as a script, and then the app. */
  function commandFor(language, code) {
    const invoke = code.includes('const handler') ? 'await handler();' : '';
    if (language === 'js') return ['node', '--input-type=module', '-e', code + invoke];
    // Only assignments: a sample of the settings file.
    if (/^(\w+=.*\n)+$/.test(code))
      return ['sh', '-ec', 'printf %s "$0" > ~/.proxywiderc; node -r proxywide/register app.js', code];
    const script = code
      .replace(/^COPY .*\n/gm, '')
      .replace(/\S*proxywide-[\d.]+tgz/g, packed.tarball)
      .replaceAll('/opt/', `${temporaryDirectory()}/`)
      .replace(/^RUN /gm, '')
      .replace(/^ENV NODE_OPTIONS.*/gm, '$&; node app.js')
      .replace(/^ENV /gm, 'export ')
      .replace(/npm install .*/g, 'HTTPS_PROXY= $& --prefer-offline --no-audit --no-fund');
    return ['sh', '-ec', script];
  }

  test.each(examples)('%s: example %i runs', async (page, _, language, code) => {
    const [origin, proxy] = [
      await startOrigin(),
      await startProxy({ login: /ada:(password|se#cret)/.exec(code)?.[0] }),
    ];
    const local = code
      .replaceAll('https://example.com', origin.https)
      .replace("'db.example.com', port: 5432", `'${origin.tcp.host}', port: ${origin.tcp.port}`)
      .replaceAll('proxy.corp:3128', proxy.address);
    const env = {
      HOME: temporaryDirectory(),
      ...(code.includes('npm install') && process.env),
      PATH: `${project}/node_modules/.bin:${process.env.PATH}`,
      ORIGIN: origin.https,
      CURL_CA_BUNDLE: certificatePath('ca'),
      NODE_EXTRA_CA_CERTS: certificatePath('ca'),
      ...(code.includes('proxy.corp') ? {} : { HTTPS_PROXY: proxy.bare }),
      npm_config_update_notifier: 'false',
    };
    const [command, ...args] = commandFor(language, local);
    const ended = await execute(command, args, { cwd: project, env });
    expect(ended).toMatchObject({ code: 0, stderr: expect.not.stringContaining('Warning') });
    if (code.includes('proxywide explain')) expect(ended.stdout).toContain(proxy.address);
    else if (code.includes("proxy: 'deny'")) expect(ended.stdout).toMatch(/^ERR_PROXY_DENIED noProxy /);
    else if (!code.includes('createRelay'))
      expect([...new Set(origin.seen.map(proxy.carried))]).toEqual([true]);
  });

  test.each(PAGES)('every link of %s leads to a page and heading in the installed package', (page) => {
    const file = path.join(project, 'node_modules/proxywide', page);
    const dead = [...fs.readFileSync(file, 'utf8').matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].filter(
      ([, name, anchor]) => {
        const target = name ? path.join(file, '..', name) : file;
        if (!fs.existsSync(target)) return true;
        const headings = fs.readFileSync(target, 'utf8').match(/^#+ .*/gm) ?? [];
        const anchors = headings.map((line) =>
          line
            .replace(/^#+ |[^\w -]/g, '')
            .replaceAll(' ', '-')
            .toLowerCase(),
        );
        return anchor !== '' && !anchors.includes(anchor);
      },
    );
    expect(dead.map(([link]) => link)).toEqual([]);
  });
});

const BUNDLERS = [
  ['esbuild as CommonJS', 'out.cjs', (outfile) => esbuild({ outfile, format: 'cjs' })],
  ['esbuild as an ES module', 'out.mjs', (outfile) => esbuild({ outfile, format: 'esm' })],
  ['webpack', 'out.cjs', webpack],
  ['Rollup as CommonJS', 'out.cjs', (outfile) => rollup(outfile, 'cjs')],
  ['Rollup as an ES module', 'out.mjs', (outfile) => rollup(outfile, 'es')],
  ['ncc as CommonJS', 'index.cjs', (outfile) => ncc(outfile, 'handler.cjs')],
  ['ncc as an ES module', 'index.mjs', (outfile) => ncc(outfile, 'handler.mjs')],
];

describe.each(
  ['proxywide', 'proxywide/lite'].flatMap((entry) => BUNDLERS.map((bundler) => [entry, ...bundler])),
)('a handler with %s, bundled by %s,', (entry, bundler, name, bundle) => {
  const isLite = entry !== 'proxywide';
  const size = () => {
    const code = fs.readFileSync(path.join(cwd, name), 'utf8');
    // Rollup does not minify by itself.
    const minified = bundler.startsWith('Rollup')
      ? transformSync(code, { minify: true, format: 'esm' }).code
      : code;
    return Buffer.byteLength(minified);
  };
  let cwd, closeBundle;
  beforeAll(() => {
    const handler = `
      import { get } from 'node:https';
      import { bootstrap } from '${entry}';
      bootstrap();
      export async function handler({ http, https }) {
        await (await fetch(http)).text();
        await new Promise((resolve) => get(https, (response) => response.resume().on('end', resolve)));
      }`;
    fs.writeFileSync(path.join(project, 'handler.mjs'), handler);
    const asCommonJs = handler
      .replace(/import (.*) from (.*);/g, 'const $1 = require($2);')
      .replace('export async', 'exports.handler = async');
    fs.writeFileSync(path.join(project, 'handler.cjs'), asCommonJs);
    cwd = temporaryDirectory();
    bundle(path.join(cwd, name));
    closeBundle = keepOpen();
    process.stdout.write(`${entry}, ${bundler}: ${Math.round(size() / 1000)} KB\n`);
  });
  afterAll(() => closeBundle());

  // ncc keeps the name of each function and class.
  const limit = isLite ? (bundler.startsWith('ncc') ? 335 : 300) : 1800;
  test(`is at most ${limit} KB when minified`, () => expect(size()).toBeLessThanOrEqual(limit * 1000));

  test.each(
    [
      ['HTTP', startProxy, ({ url }) => url],
      ['SOCKS', startSocks, ({ url }) => url],
      [
        'PAC',
        startProxy,
        ({ address }) => `pac+data:,function FindProxyForURL() { return "PROXY ${address}" }`,
      ],
    ].slice(0, isLite ? 2 : 3),
  )('runs with no node_modules over a %s route', async (_, start, setting) => {
    const [origin, proxy] = [await startOrigin(), await start({ login: 'ada:x' })];
    // From a file, since `node -e` has a global `require`.
    const invoke = `const before = Object.getOwnPropertyNames(globalThis);
      const bundle = await import('./${name}');
      await (bundle.handler ?? bundle.default.handler)(${JSON.stringify(origin.urls)});
      console.log(Object.getOwnPropertyNames(globalThis).filter((name) => !before.includes(name)).join());`;
    fs.writeFileSync(path.join(cwd, 'invoke.mjs'), invoke);
    const env = { PROXYWIDE_PROXY: setting(proxy), PROXYWIDE_AUTH: 'ada:x' };
    expect(await execute('node', ['invoke.mjs'], { cwd, env })).toMatchObject({
      code: 0,
      stdout: '\n',
      stderr: '',
    });
    expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
  });
});

test('an ES module bundle can use createDispatcher(), proxywide/socks and the debug log', async () => {
  const [origin, proxy, cwd] = [await startOrigin(), await startSocks(), temporaryDirectory()];
  const source = `import { createDispatcher } from 'proxywide';
    import { bind } from 'proxywide/socks';
    await (await fetch('${origin.https}', { dispatcher: createDispatcher() })).text();
    console.log(typeof bind, 'require' in globalThis);`;
  fs.writeFileSync(path.join(project, 'clients.mjs'), source);
  const flags = ['--bundle', '--platform=node', '--format=esm', `--outfile=${cwd}/out.mjs`];
  run(tool('esbuild'), ['clients.mjs', ...flags], project);
  const ended = await execute('node', ['out.mjs'], {
    cwd,
    env: { HTTPS_PROXY: proxy.url, DEBUG: 'proxywide' },
  });
  expect(ended).toMatchObject({
    code: 0,
    stdout: 'function false\n',
    stderr: expect.stringContaining(proxy.url),
  });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test.each([
  ['the preload', "require('proxywide/register')"],
  ['lite', "require('proxywide/lite').bootstrap({ timeout: 5000 })"],
])('a bundle of %s warns when it starts a Node child or a worker, and not before', async (_, start) => {
  const cwd = temporaryDirectory();
  const source = `${start};
    const starts = {
      child: () => require('node:child_process').spawnSync(process.execPath, ['--version']),
      worker: () => new (require('node:worker_threads').Worker)('', { eval: true }),
      other: () => require('node:child_process').spawnSync('true'),
    };
    starts[process.argv[2]]();`;
  fs.writeFileSync(path.join(project, 'starter.cjs'), source);
  run(tool('esbuild'), ['starter.cjs', '--bundle', '--platform=node', `--outfile=${cwd}/out.cjs`], project);
  const warnings = {};
  for (const kind of ['child', 'worker', 'other']) {
    const { code, stderr } = await execute('node', ['out.cjs', kind], {
      cwd,
      env: { HTTPS_PROXY: 'proxy.test:1' },
    });
    warnings[kind] = [code, stderr.match(/WARN_PROXY_\w+(?=.*bundle)|WARN.*/g)];
  }
  expect(warnings).toEqual({
    child: [0, ['WARN_PROXY_CHILD']],
    worker: [0, ['WARN_PROXY_CHILD']],
    other: [0, null],
  });
});

function esbuild({ outfile, format }) {
  run(
    tool('esbuild'),
    ['handler.mjs', '--bundle', '--minify', '--platform=node', `--format=${format}`, `--outfile=${outfile}`],
    project,
  );
}

function webpack(outfile) {
  const output = {
    path: path.dirname(outfile),
    filename: path.basename(outfile),
    library: { type: 'commonjs2' },
  };
  const config = { mode: 'production', target: 'node', context: project, entry: './handler.mjs', output };
  const code = `require('webpack')(${JSON.stringify(config)}, (error, stats) => console.log(String(error ?? stats.toString('errors-only'))))`;
  expect(run('node', ['-e', code], ROOT).trim()).toBe('');
}

function rollup(outfile, format) {
  const plugins = ['-p', 'node-resolve', '-p', 'commonjs'];
  run(tool('rollup'), [path.join(project, 'handler.mjs'), ...plugins, '-f', format, '-o', outfile], ROOT);
}

function ncc(outfile, entry) {
  run(tool('ncc'), ['build', entry, '--minify', '--no-cache', '-o', path.dirname(outfile)], project);
}
