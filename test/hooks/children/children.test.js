'use strict';
const { REGISTER, ROOT, cli, execute, inChild, runScenario, skipTestCa } = require('../../support/child');
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');
const { temporaryDirectory } = require('../../support/resources');

skipTestCa();

const variables = (url) => ({ HTTP_PROXY: url, NO_PROXY: '<-loopback>' });

test('PROXYWIDE_CHILDREN=false and stop() leave NODE_OPTIONS as it was', async () => {
  const env = { NODE_OPTIONS: '--no-deprecation' };
  expect(
    await inChild(() => process.env.NODE_OPTIONS, { env: { ...env, PROXYWIDE_CHILDREN: 'false' } }),
  ).toBe(env.NODE_OPTIONS);
  expect(
    await inChild(({ proxywide }) => (proxywide.bootstrap().stop(), process.env.NODE_OPTIONS), { env }),
  ).toBe(env.NODE_OPTIONS);
});

/** An origin, a proxy, and a folder with `get.js`, which asks it for its first argument. */
async function setUp(files = {}, proxyOptions = {}) {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy(proxyOptions)];
  const get = `require('node:http').get('${origin.http}/' + process.argv[2], (reply) => reply.resume())
    .on('error', (error) => console.log(error.code));`;
  const cwd = temporaryDirectory({ 'get.js': get, ...files });
  const routes = () =>
    Object.fromEntries(origin.seen.map((entry) => [entry.path.slice(1), proxy.carried(entry)]));
  return { proxy, cwd, routes, env: variables(proxy.url) };
}

describe('a child with an environment of its own', () => {
  test.each([
    ['Node has its private parts', ''],
    ['process.binding is barred', 'process.binding = () => { throw new Error("barred"); };'],
    ['Node keeps no list of modules', 'delete process.moduleLoadList;'],
    ['ChildProcess is frozen', 'Object.freeze(require("node:child_process").ChildProcess.prototype);'],
  ])('is routed when %s', async (_, damage) => {
    const { cwd, env, routes } = await setUp({ 'damage.js': damage });
    const { stderr } = await runScenario(
      async () => {
        const { execFile, execSync, fork, spawnSync } = await import('node:child_process');
        const { once } = require('node:events');
        const env = { PATH: process.env.PATH };
        const running = [
          once(fork('get.js', ['fork'], { env, execArgv: [] }), 'exit'),
          require('node:util').promisify(execFile)('node', ['get.js', 'execFile'], { env }),
        ];
        spawnSync('node', ['get.js', 'spawnSync'], { env });
        execSync('NODE_OPTIONS=--no-deprecation node get.js execSync', { env });
        await Promise.all(running);
      },
      { cwd, env, flags: ['-r', './damage.js'] },
    );
    expect([routes(), stderr]).toEqual([{ fork: true, execFile: true, spawnSync: true, execSync: true }, '']);
  });

  test('passes the settings on in turn, and keeps a choice of its own', async () => {
    const { cwd, env, routes } = await setUp({
      'middle.js': `require('node:child_process').spawnSync(process.execPath, ['get.js', 'grandchild'], { env: {} })`,
    });
    await inChild(
      () => {
        const { execSync, spawnSync } = require('node:child_process');
        spawnSync(process.execPath, ['middle.js'], { env: {} });
        spawnSync(process.execPath, ['get.js', 'empty'], { env: { HTTP_PROXY: '' } });
        spawnSync(process.execPath, ['get.js', 'excepted'], { env: { NO_PROXY: '*' } });
        execSync('HTTP_PROXY= node get.js line', { env: { PATH: process.env.PATH } });
      },
      { cwd, env },
    );
    expect(routes()).toEqual({ grandchild: true, empty: false, excepted: false, line: false });
  });

  test('gets no password that was left out, and fails rather than go direct', async () => {
    const { cwd, proxy, routes } = await setUp({}, { login: 'ada:hunter2' });
    const withLogin = `http://ada:hunter2@${proxy.address}`;
    const seen = await inChild(
      ({ proxywide }, withLogin) => {
        const { execFileSync } = require('node:child_process');
        const { PATH } = process.env;
        const show = (env = { PATH }) => String(execFileSync('env', { env }));
        const variables = show();
        const outcome = String(execFileSync('node', ['get.js', 'left-out'], { env: { PATH } }));
        proxywide.bootstrap({
          proxy: `${withLogin} > ${withLogin}, direct`,
          httpsProxy: 'a:hunter2@' + 'b:3',
        });
        proxywide.bootstrap({ auth: 'ada:hunter2', proxyHeaders: { 'X-Key': 'hunter2' } });
        const rest = { ...process.env, PROXYWIDE_AUTH: undefined };
        const inherited = (env) => /^PROXYWIDE_INHERITED=(.*)/m.exec(show(env))[1];
        return { outcome, variables, options: show(), rest: inherited(rest), whole: inherited(process.env) };
      },
      {
        cwd,
        input: withLogin,
        env: {
          ...variables(withLogin),
          HTTPS_PROXY: 'pac+http://ada:hunter2@pac.test/a.pac',
          ALL_PROXY: 'ada:hunter2',
          PROXYWIDE_AUTH: 'ada:hunter2',
          PROXYWIDE_HEADERS: 'X-Key: hunter2',
        },
      },
    );
    expect([seen.outcome, routes()]).toEqual(['ERR_PROXY_AUTH\n', {}]);
    for (const text of [seen.variables, seen.options, seen.rest]) {
      expect(text).toContain(`http://${proxy.address}`);
      expect(text).not.toContain('hunter2');
    }
    expect(JSON.parse(seen.whole)).toMatchObject({
      auth: 'ada:hunter2',
      proxyHeaders: { 'X-Key': 'hunter2' },
    });
  });

  test.each([
    [
      'a list by scheme',
      ({ address }) => ({ PROXYWIDE_PROXY: `http=${address};https=direct`, NO_PROXY: '<-loopback>' }),
    ],
    [
      "npm's settings",
      ({ url }) => ({ PROXYWIDE_PROXY: 'npm', npm_config_proxy: url, npm_config_noproxy: '<-loopback>' }),
    ],
  ])('follows %s', async (_, settings) => {
    const { cwd, proxy, routes } = await setUp();
    await inChild(
      () =>
        void require('node:child_process').execFileSync(process.execPath, ['get.js', 'bare'], { env: {} }),
      {
        cwd,
        env: { HOME: cwd, ...settings(proxy) },
      },
    );
    expect(routes()).toEqual({ bare: true });
  });

  test('reaches the relay under run, which has the password', async () => {
    const { cwd, proxy, routes } = await setUp(
      {
        'parent.js': `require('node:child_process').execFileSync(process.execPath, ['get.js', 'bare'], { env: {} })`,
      },
      { login: 'ada:x' },
    );
    const args = ['run', '--', 'sh', '-c', 'NODE_OPTIONS=--no-deprecation node parent.js'];
    expect(await cli(args, { cwd, env: variables(proxy.url) })).toMatchObject({ code: 0, stderr: '' });
    expect(routes()).toEqual({ bare: true });
  });

  test('is left as it is when no proxy is set', async () => {
    const output = await inChild(() => {
      const { execFileSync, execSync } = require('node:child_process');
      return [
        execFileSync('/usr/bin/env', { env: { A: '1' } }),
        execSync('NODE_OPTIONS=--no-deprecation printenv NODE_OPTIONS'),
      ].map(String);
    });
    expect(output).toEqual(['A=1\n', '--no-deprecation\n']);
  });
});

test('a worker is routed whatever its env and execArgv, and Worker is still its constructor', async () => {
  const { cwd, env, routes } = await setUp();
  const isConstructor = await inChild(
    async () => {
      const { Worker } = await import('node:worker_threads');
      const workers = Object.entries({ env: { env: {} }, both: { env: {}, execArgv: [] } }).map(
        ([name, options]) => new Worker('./get.js', { argv: [name], ...options }),
      );
      await Promise.all(workers.map((worker) => require('node:events').once(worker, 'exit')));
      return workers[0].constructor === Worker;
    },
    { cwd, env },
  );
  expect([routes(), isConstructor]).toEqual([{ env: true, both: true }, true]);
});

test('what cannot be handed on is named in a warning', async () => {
  const { stderr } = await runScenario(
    async ({ proxywide }) => {
      const early = require('node:worker_threads').Worker;
      proxywide.bootstrap({ children: true, proxy: () => 'proxy.test:1' });
      new early('', { eval: true });
      require('node:child_process').spawnSync(process.execPath, ['--version']);
      require('node:child_process').execSync('unset NODE_OPTIONS; true');
      new (require('node:child_process').ChildProcess)().spawn({ file: 'true', args: ['true'] });
    },
    { preload: false },
  );
  expect(
    stderr.match(/before bootstrap|a function in the option|removes NODE_OPTIONS|cannot read/g),
  ).toHaveLength(4);
});

test.each([
  [{ HTTP_PROXY: 'proxy.test:1' }, 1],
  [{ HTTP_PROXY: 'proxy.test:1', HTTPS_PROXY: 'proxy.test:1' }, 0],
])('beside %j, a proxy function gives %i warning, also if the program exits at once', async (env, count) => {
  const program = `require('proxywide').bootstrap({ children: true, proxy: () => 'proxy.test:2' });
    process.exit(require('node:child_process').spawnSync(process.execPath, ['--version']).status);`;
  const { code, stderr } = await execute(process.execPath, ['-e', program], { env });
  expect([code, stderr.match(/\[WARN_PROXY_CHILD\].*a function in the option/g)?.length ?? 0]).toEqual([
    0,
    count,
  ]);
});

test('a warning brings none of a listener leak to a program with ten exit listeners', async () => {
  const program = `for (let count = 0; count < 10; count++) process.on('exit', () => {});
    require('node:child_process').execSync('unset NODE_OPTIONS; true');`;
  const { stderr } = await execute(process.execPath, ['-r', REGISTER, '-e', program], {
    env: { HTTP_PROXY: 'proxy.test:1' },
  });
  expect(stderr.match(/\w+Warning/g)).toEqual(['ProxywideWarning']);
});

test('spawn and spawnSync take nothing from Object.prototype, and show the arguments as given', async () => {
  const result = await inChild(
    async () => {
      const { spawn, spawnSync } = require('node:child_process');
      const pollution = { cwd: '/nowhere', timeout: 1, uid: 1234, PROXYWIDE_PROXY: 'polluted.test:1' };
      for (const [name, value] of Object.entries(pollution))
        Object.defineProperty(Object.prototype, name, { value, writable: true, configurable: true });
      const args = ['-c', 'NODE_OPTIONS=--no-deprecation; sleep 0.02; id -u; printenv PROXYWIDE_INHERITED'];
      const sync = spawnSync('/bin/sh', args, { env: {} });
      const child = spawn('/bin/sh', args, { env: {} });
      for (const name of Object.keys(pollution)) delete Object.prototype[name];
      return [String(sync.stdout), (await child.stdout.toArray()).join(''), child.spawnargs[2] === args[1]];
    },
    { env: { HTTP_PROXY: 'proxy.test:1' } },
  );
  const output = `${process.getuid()}\n{"variables":{"HTTP_PROXY":"http://proxy.test:1"}}\n`;
  expect(result).toEqual([output, output, true]);
});

describe('a child under the permission model', () => {
  const flag = process.allowedNodeEnvironmentFlags.has('--permission')
    ? '--permission'
    : '--experimental-permission';

  test.each([
    [{}, 0],
    [{ HTTP_PROXY: 'proxy.test:1' }, 1],
  ])('starts, with %j', async (env, warnings) => {
    const cwd = temporaryDirectory({ 'start.sh': `node ${flag} -p 1`, 'a.env': `NODE_OPTIONS=${flag}` });
    const { result, stderr } = await runScenario(
      (_, flag) => {
        const { spawnSync } = require('node:child_process');
        return [
          spawnSync(process.execPath, [flag, '-p', '1']),
          spawnSync('node', ['-p', '1'], {
            env: { ...process.env, NODE_OPTIONS: `${process.env.NODE_OPTIONS} ${flag}` },
          }),
          spawnSync(`cd . && node ${flag} -p 1`, { shell: true }),
          spawnSync('sh', ['start.sh']),
          spawnSync('node', ['--env-file=a.env', '-p', 'process.permission ? 1 : 0']),
        ].map(({ stdout }) => String(stdout));
      },
      { cwd, env, input: flag },
    );
    expect(result).toEqual(Array(5).fill('1\n'));
    expect(stderr.match(/--allow-fs-read/g) ?? []).toHaveLength(warnings);
  });

  test('is routed if it may read the package', async () => {
    const { cwd, env, routes } = await setUp();
    const network = process.allowedNodeEnvironmentFlags.has('--allow-net') ? ['--allow-net'] : [];
    const { stderr } = await runScenario(
      (_, flags) => void require('node:child_process').execFileSync('node', [...flags, 'get.js', 'allowed']),
      {
        cwd,
        env,
        input: [flag, ...network, '--no-warnings', '--allow-fs-read=.', `--allow-fs-read=${ROOT}`],
      },
    );
    expect([routes(), stderr]).toEqual([{ allowed: true }, '']);
  });
});

test('the preload loads neither child_process nor worker_threads, and is named once', async () => {
  const code =
    'console.log(process.moduleLoadList.filter((name) => /Module (child_process|worker_threads)/.test(name)), process.env.NODE_OPTIONS)';
  const cwd = temporaryDirectory({ 'main.js': code });
  const env = { NODE_OPTIONS: `--require=${REGISTER}`, HTTP_PROXY: 'proxy.test:1' };
  const { stdout } = await execute(process.execPath, ['main.js'], { cwd, env });
  expect(stdout).toBe(`[] --require "${REGISTER}"\n`);
});
