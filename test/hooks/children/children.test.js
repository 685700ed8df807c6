'use strict';
const { REGISTER, ROOT, cli, execute, inChild, runScenario, skipTestCa } = require('../../support/child');
const { copyPackage } = require('../../support/copy');
const { startOrigin } = require('../../support/origin');
const { startProxy } = require('../../support/proxy');
const { temporaryDirectory } = require('../../support/resources');

skipTestCa();

const variables = (url) => ({ HTTP_PROXY: url, NO_PROXY: '<-loopback>' });

test('PROXYWIDE_CHILDREN=false, children: false and stop() leave NODE_OPTIONS as it was', async () => {
  const env = { NODE_OPTIONS: '--no-deprecation', HTTP_PROXY: 'http://proxy.test:1' };
  const results = await Promise.all([
    inChild(() => process.env.NODE_OPTIONS, { env: { ...env, PROXYWIDE_CHILDREN: 'false' } }),
    inChild(({ proxywide }) => (proxywide.bootstrap({ children: false }), process.env.NODE_OPTIONS), { env }),
    inChild(({ proxywide }) => (proxywide.bootstrap({ children: true }).stop(), process.env.NODE_OPTIONS), {
      env,
      preload: false,
    }),
  ]);
  expect(results).toEqual(Array(3).fill(env.NODE_OPTIONS));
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

/** Starts `get.js` in each way that a plain `bootstrap()` routes, and by a shell. */
async function startFamily({ proxywide }, options) {
  proxywide.bootstrap(options);
  const { exec, fork, spawn } = require('node:child_process');
  const { SHARE_ENV, Worker } = require('node:worker_threads');
  const family = [
    fork('get.js', ['fork'], { execArgv: [] }),
    spawn('node', ['get.js', 'spawn'], { env: { PATH: process.env.PATH } }),
    new Worker('./get.js', { argv: ['worker'] }),
    new Worker('./get.js', { argv: ['shared'], env: SHARE_ENV }),
    exec('node get.js shell'),
  ];
  await Promise.all(family.map((member) => require('node:events').once(member, 'exit')));
}

describe('after bootstrap()', () => {
  const NODE_ITSELF = { fork: true, spawn: true, worker: true, shared: true };

  test.each([
    [undefined, { ...NODE_ITSELF, shell: false }],
    [true, { ...NODE_ITSELF, shell: true }],
    [false, { fork: false, spawn: false, worker: false, shared: false, shell: false }],
  ])('with children: %s, the proxy and login of the options serve %j', async (children, expected) => {
    const { cwd, proxy, routes } = await setUp({}, { login: 'ada:x' });
    const input = { children, proxy: `http://${proxy.address}`, auth: 'ada:x', noProxy: '<-loopback>' };
    const { stderr } = await runScenario(startFamily, { cwd, input, preload: false });
    expect([routes(), stderr]).toEqual([expected, '']);
  });

  test('with no proxy, children and workers are left as they are', async () => {
    const show = 'console.log(process.execArgv.join().includes("register"), process.env.NODE_OPTIONS)';
    const cwd = temporaryDirectory({ 'get.js': show });
    const { stdout } = await runScenario(startFamily, { cwd, input: {}, preload: false });
    expect(stdout.replace(/RESULT.*\n/, '')).toBe('false undefined\n'.repeat(3));
  });

  test('a worker keeps the flags that it can have, beside those that hold for the whole process', async () => {
    const { cwd, env, routes } = await setUp({
      'own.js': 'global.tag = "own"',
      'job.js': 'process.argv[2] = global.tag; require("./get")',
    });
    const flags = ['--title', 'tool', '--max-old-space-size=500', '-r', './own.js'];
    const start = ({ proxywide }) => {
      proxywide.bootstrap();
      const { Worker } = require('node:worker_threads');
      require('node:assert').throws(() => new Worker('./get.js', { execArgv: ['--title=a'] }));
      return require('node:events').once(new Worker('./job.js'), 'exit');
    };
    await inChild(start, { cwd, env, flags, preload: false });
    expect(routes()).toEqual({ own: true });
  });

  test('the children of a process whose proxy is a function fail, unless a variable names their proxy', async () => {
    const { cwd, proxy, routes } = await setUp();
    const { stdout } = await runScenario(
      async ({ proxywide }, url) => {
        proxywide.bootstrap({ proxy: () => url, noProxy: '<-loopback>' });
        const { spawnSync } = require('node:child_process');
        spawnSync(process.execPath, ['get.js', 'function'], { stdio: 'inherit' });
        await require('node:events').once(new (require('node:worker_threads').Worker)('./get.js'), 'exit');
        process.env.HTTP_PROXY = url;
        spawnSync(process.execPath, ['get.js', 'variable'], { stdio: 'inherit' });
      },
      { cwd, input: proxy.url, preload: false },
    );
    expect([routes(), stdout.match(/ERR_PROXY_CONFIG/g).length]).toEqual([{ variable: true }, 2]);
  });
});

test.each([
  [undefined, 0],
  [true, 3],
])(
  'with children: %s, a password among the options reaches %i of three other programs',
  async (children, count) => {
    const cwd = temporaryDirectory({
      'middle.js': `console.log(process.env, String(require('node:child_process').execFileSync('env')))`,
    });
    const seen = await inChild(
      ({ proxywide }, children) => {
        const secrets = { auth: 'ada:hunter2', proxyHeaders: { 'X-Key': 'hunter2' } };
        proxywide.bootstrap({ proxy: 'http://ada:hunter2@proxy.test:1', ...secrets, children });
        const { execFileSync } = require('node:child_process');
        return [JSON.stringify(process.env), execFileSync('env'), execFileSync('node', ['middle.js'])].map(
          String,
        );
      },
      { cwd, input: children },
    );
    expect(seen.filter((text) => text.includes('proxy.test:1'))).toHaveLength(3);
    expect(seen.filter((text) => text.includes('hunter2'))).toHaveLength(count);
  },
);

test("a worker's own environment is not given the password", async () => {
  const seen = await inChild(async ({ proxywide }) => {
    proxywide.bootstrap({ proxy: 'http://proxy.test:1', auth: 'ada:hunter2' });
    const code = "require('node:worker_threads').parentPort.postMessage({ ...process.env })";
    const worker = new (require('node:worker_threads').Worker)(code, { eval: true, env: { A: '1' } });
    return require('node:events').once(worker, 'message');
  });
  expect(seen).toEqual([{ A: '1' }]);
});

test("run follows the user's file, and gives its command none of the password", async () => {
  const { cwd, proxy, routes } = await setUp({}, { login: 'ada:hunter2' });
  const HOME = temporaryDirectory({ '.proxywiderc': `PROXYWIDE_PROXY=${proxy.url}\nNO_PROXY=<-loopback>` });
  const { stdout, stderr } = await cli(['run', '--', 'sh', '-c', 'env; node get.js run'], {
    cwd,
    env: { HOME },
  });
  expect([routes(), stderr]).toEqual([{ run: true }, '']);
  expect(stdout).toMatch(/^http_proxy=/m);
  expect(stdout).not.toContain('hunter2');
});

test('an option that only repeats a variable keeps its login below a shell', async () => {
  const { cwd, env, routes } = await setUp({}, { login: 'ada:x' });
  const start = ({ proxywide }) => {
    proxywide.bootstrap({ proxy: process.env.HTTP_PROXY });
    require('node:child_process').execSync('node get.js shell');
  };
  await inChild(start, { cwd, env });
  expect(routes()).toEqual({ shell: true });
});

describe('a variable that the program sets for its child', () => {
  /** Prints the first route for https and for http. */
  const SHOW = `Promise.all(['https', 'http'].map((scheme) => require(${JSON.stringify(ROOT)}).explain(scheme + '://a.test')))
    .then((all) => console.log(all.map(({ routes }) => routes[0].replace(/http:..|.test:1/g, '')).join()))`;
  const FILES = {
    'show.js': SHOW,
    'own.js': `require(${JSON.stringify(ROOT)}).bootstrap({ proxy: 'own.test:1' }); ${SHOW}`,
    'tool.js': `require(${JSON.stringify(ROOT)}).bootstrap({ proxy: 'own.test:1' }); require('./middle')`,
    'middle.js': `for (const env of [process.env, {}])
      require('node:child_process').spawnSync(process.execPath, ['show.js'], { env, stdio: 'inherit' })`,
  };
  const COMPANY = 'http://company.test:1';
  const SANDBOX = { HTTPS_PROXY: 'http://sandbox.test:1' };
  const RECIPE = { PROXYWIDE_PROXY: COMPANY, HTTPS_PROXY: 'http://curl.test:1' };

  test.each([
    ['outranks PROXYWIDE_PROXY for its scheme', RECIPE, {}, 'node show.js', SANDBOX, 'sandbox,company'],
    ['outranks an option', {}, { proxy: COMPANY }, 'node show.js', SANDBOX, 'sandbox,company'],
    ['outranks the other spelling', { https_proxy: COMPANY }, {}, 'node show.js', SANDBOX, 'sandbox,direct'],
    ['does so in a shell line', RECIPE, {}, 'HTTPS_PROXY=sandbox.test:1 node show.js', {}, 'sandbox,company'],
    ['does so in grandchildren', RECIPE, {}, 'node middle.js', SANDBOX, 'sandbox,company\nsandbox,company'],
    [
      'replaces the options',
      {},
      { httpProxy: COMPANY },
      'node show.js',
      { PROXYWIDE_PROXY: 'b.test:1' },
      'b,b',
    ],
    ['replaces noProxy', RECIPE, { noProxy: 'b.test' }, 'node show.js', { no_proxy: '*' }, 'direct,direct'],
    ["does not outrank the child's own option", RECIPE, {}, 'node own.js', SANDBOX, 'own,own'],
    ["nor does it in that child's children", RECIPE, {}, 'node tool.js', SANDBOX, 'own,own\nown,own'],
    ['keeps its usual rank beside another', {}, {}, 'node show.js', RECIPE, 'company,company'],
    ["does not if it is the parent's", RECIPE, { timeout: 9 }, 'node show.js', {}, 'company,company'],
  ])('%s', async (_, env, options, line, set, expected) => {
    const start = ({ proxywide }, [options, line, set]) => {
      proxywide.bootstrap(options);
      return String(require('node:child_process').execSync(line, { env: { ...process.env, ...set } })).trim();
    };
    const cwd = temporaryDirectory(FILES);
    expect(await inChild(start, { cwd, env, input: [options, line, set] })).toBe(expected);
  });

  test("gets its proxy none of the parent's login", async () => {
    const { cwd, proxy, routes } = await setUp({}, { login: 'ada:x' });
    const start = ({ proxywide }, HTTP_PROXY) => {
      proxywide.bootstrap({ auth: 'ada:x', noProxy: '<-loopback>' });
      return ['http://127.0.0.1:9', HTTP_PROXY].map((proxy, at) => {
        process.env.PROXYWIDE_PROXY = proxy;
        const env = { ...process.env, HTTP_PROXY };
        return String(require('node:child_process').execFileSync('node', ['get.js', `${at}`], { env }));
      });
    };
    expect(await inChild(start, { cwd, input: `http://${proxy.address}` })).toEqual(['ERR_PROXY_AUTH\n', '']);
    expect(routes()).toEqual({ 1: true });
  });
});

test('a run of plain commands follows each change of settings and environment', async () => {
  const seen = await inChild(({ proxywide }) => {
    const show = (env) => String(require('node:child_process').execFileSync('/usr/bin/printenv', { env }));
    const seen = [show({}), show({})];
    process.env.HTTP_PROXY = 'http://a.test:1';
    seen.push(show({}), show({ HTTP_PROXY: '' }));
    proxywide.bootstrap({ proxy: 'http://b.test:1' });
    return [...seen, show({ HTTP_PROXY: '' })].map((text) => text.match(/\w\.test/g)?.join() ?? 'none');
  });
  expect(seen).toEqual(['none', 'none', 'a.test', 'none', 'b.test']);
});

describe('with no proxy set', () => {
  test("a script keeps its default, and Node itself its file's options and proxy", async () => {
    const { cwd, proxy, routes } = await setUp({
      'build.sh': 'echo "${NODE_OPTIONS:-default}"',
      'title.js': 'console.log(process.title); require("./get.js")',
    });
    const file = `NODE_OPTIONS=--title=kept\nHTTP_PROXY=${proxy.url}\nNO_PROXY=<-loopback>`;
    require('node:fs').writeFileSync(`${cwd}/a.env`, file);
    const start = () =>
      [
        ['sh', 'build.sh'],
        ['node', '--env-file=a.env', 'title.js', 'file'],
      ].map(([file, ...args]) => String(require('node:child_process').execFileSync(file, args)));
    expect([await inChild(start, { cwd }), routes()]).toEqual([['default\n', 'kept\n'], { file: true }]);
  });
});

describe('a child with an environment of its own', () => {
  test('is routed, also by functions that were imported by name', async () => {
    const { cwd, env, routes } = await setUp();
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
      { cwd, env },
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
        proxywide.bootstrap({ auth: 'ada:hunter2', proxyHeaders: { 'X-Key': 'hunter2' }, children: true });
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

test('a second copy of the package routes workers without wrapping their class again', async () => {
  const { cwd, proxy, routes } = await setUp();
  const isSame = await inChild(
    async ({ proxywide }, [copy, proxy]) => {
      const threads = require('node:worker_threads');
      proxywide.bootstrap().stop();
      const first = threads.Worker;
      require(copy).bootstrap({ proxy, noProxy: '<-loopback>' });
      await require('node:events').once(new first('./get.js', { argv: ['second'] }), 'exit');
      return first === threads.Worker;
    },
    { cwd, input: [copyPackage('proxywide'), proxy.url], preload: false },
  );
  expect([isSame, routes()]).toEqual([true, { second: true }]);
});

test('what cannot be handed on is named in a warning', async () => {
  const { stderr } = await runScenario(
    async ({ proxywide }) => {
      const early = require('node:worker_threads').Worker;
      proxywide.bootstrap({ children: true, proxy: 'proxy.test:1' });
      new early('', { eval: true });
      require('node:child_process').execSync('unset NODE_OPTIONS; true');
      new (require('node:child_process').ChildProcess)().spawn({ file: 'true', args: ['true'] });
    },
    { preload: false },
  );
  expect(stderr.match(/before bootstrap|removes NODE_OPTIONS|cannot see/g)).toHaveLength(3);
});

test('a warning is given also if the program exits at once', async () => {
  const program = `process.exit(require('node:child_process').spawnSync('sh', ['-c', 'unset NODE_OPTIONS']).status)`;
  const { stderr } = await execute(process.execPath, ['-r', REGISTER, '-e', program], {
    env: { HTTP_PROXY: 'proxy.test:1' },
  });
  expect(stderr).toContain('[WARN_PROXY_CHILD]');
});

test('a child that lacks the login is pointed to a file', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy({ login: 'ada:x' })];
  const start = (_, url) => {
    const get = `require('node:http').get('${url}').on('error', (error) => console.log(error.message))`;
    return String(require('node:child_process').execFileSync(process.execPath, ['-e', get], { env: {} }));
  };
  const env = { ...variables(`http://${proxy.address}`), PROXYWIDE_AUTH: 'ada:x' };
  const message = await inChild(start, { env, input: origin.http });
  expect(message).toMatch(/~\/\.proxywiderc.*PROXYWIDE_AUTH_FILE/);
  expect(message).not.toMatch(/PROXYWIDE_AUTH\b/);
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

  const network = process.allowedNodeEnvironmentFlags.has('--allow-net') ? ['--allow-net'] : [];

  test.each([true, false])(
    'starts in every way, and with a proxy (%s) is routed but for a script',
    async (isProxied) => {
      const flags = [flag, ...network, '--no-warnings', '--allow-fs-read=./get.js'];
      const { cwd, env, routes } = await setUp({
        'start.sh': `node ${flags.join(' ')} get.js script`,
        'a.env': `NODE_OPTIONS=${flags.join(' ')}`,
      });
      const { stderr } = await runScenario(
        async (_, flags) => {
          const { promisify } = require('node:util');
          const execFile = promisify(require('node:child_process').execFile);
          const env = { ...process.env, NODE_OPTIONS: flags.join(' ') };
          await Promise.all([
            execFile('node', [...flags, 'get.js', 'flags']),
            execFile('node', ['get.js', 'variable'], { env }),
            execFile('node', ['--env-file=a.env', 'get.js', 'file']),
            execFile('sh', ['-c', 'node get.js shell'], { env }),
            execFile('sh', ['-c', `cd . && node ${flags.join(' ')} get.js line`]),
            execFile('sh', ['-c', `NODE_OPTIONS="${flags.join(' ')}" node get.js assigned`]),
            execFile('sh', ['start.sh']),
          ]);
        },
        { cwd, env: isProxied ? env : {}, input: flags },
      );
      const ways = ['flags', 'variable', 'file', 'shell', 'line', 'assigned'].map((way) => [way, isProxied]);
      expect(routes()).toEqual({ ...Object.fromEntries(ways), script: false });
      expect(stderr.match(/--allow-fs-read/g) ?? []).toHaveLength(Number(isProxied));
    },
  );

  test("follows the user's file, with its login", async () => {
    const { cwd, proxy, routes } = await setUp({}, { login: 'ada:x' });
    const HOME = temporaryDirectory({ '.proxywiderc': `PROXYWIDE_PROXY=${proxy.url}\nNO_PROXY=<-loopback>` });
    const start = (_, args) => void require('node:child_process').spawnSync('node', args);
    await inChild(start, {
      cwd,
      env: { HOME },
      input: [flag, ...network, '--allow-fs-read=.', 'get.js', 'file'],
    });
    expect(routes()).toEqual({ file: true });
  });

  test('may read our dependencies, and no other package', async () => {
    const code = `console.log(['socks', 'smart-buffer', 'jest'].map((name) =>
      process.permission.has('fs.read', process.argv[1] + name + '/package.json')).join())`;
    const start = (_, args) =>
      String(require('node:child_process').execFileSync('node', args, { stdio: 'pipe' }));
    const input = [flag, '-e', code, `${require('node:fs').realpathSync(`${ROOT}/node_modules`)}/`];
    const flags = ['-r', `${copyPackage('proxywide')}/register.js`];
    const env = { HTTP_PROXY: 'proxy.test:1' };
    expect(await inChild(start, { input, env, flags, preload: false })).toBe('true,true,false\n');
  });

  test('has a synchronous child of its own routed by the variables, and warns that it cannot see it', async () => {
    const { cwd, env, routes } = await setUp();
    const start = () => void require('node:child_process').execSync('node get.js inherited');
    const flags = [flag, ...network, '--allow-fs-read=*', '--allow-child-process'];
    const { stderr } = await runScenario(start, { cwd, env, flags });
    expect([routes(), stderr]).toEqual([{ inherited: true }, expect.stringContaining('cannot see')]);
  });

  test('is routed if it may read the package', async () => {
    const { cwd, env, routes } = await setUp();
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
