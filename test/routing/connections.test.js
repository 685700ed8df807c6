'use strict';
// What went where: the channels and the log.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const { REGISTER, cli, execute, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { closedPort, rawServer, temporaryDirectory } = require('../support/resources');

const targetOf = (url) => new URL(url).host;
const linesOf = (text) => text.match(/^\{.*/gm).map((line) => JSON.parse(line));

/** Makes two requests on one connection, and returns the messages of a channel. */
async function listen({ clients }, { url, client, channel = 'connect' }) {
  const messages = [];
  require('node:diagnostics_channel').subscribe(`proxywide:${channel}`, (message) =>
    messages.push({ ...message, error: message.error?.code }),
  );
  await clients[client](url).then(
    () => client === 'http' && clients.http(url),
    () => {},
  );
  return messages;
}

describe.each([
  ['http', 'http'],
  ['http', 'https'],
  ['fetch', 'http'],
  ['fetch', 'https'],
])('with %s and an %s URL', (client, scheme) => {
  test('proxywide:connect tells of each connection once, with the route that it took', async () => {
    const [origin, proxy, socks] = [
      await startOrigin(),
      await startProxy({ login: 'ada:hunter2' }),
      await startSocks(),
    ];
    const [near, down] = [await startOrigin({ name: 'localhost' }), `http://127.0.0.1:${await closedPort()}`];
    const everywhere = { NO_PROXY: '<-loopback>' };
    const script = 'pac+data:,function FindProxyForURL() { return "DIRECT" }';
    for (const [env, at, route, error] of [
      [{ PROXYWIDE_PROXY: proxy.url }, origin, proxy.url.replace('ada:hunter2', '***')],
      [{ PROXYWIDE_PROXY: `${down}, ${socks.url}` }, origin, socks.url],
      [{ PROXYWIDE_PROXY: `${down}, direct`, ...everywhere }, near, 'direct'],
      [{ PROXYWIDE_PROXY: script, ...everywhere }, near, 'direct'],
      [{}, near, 'direct'],
      [{ PROXYWIDE_PROXY: down }, origin, down, 'ECONNREFUSED'],
      [{ PROXYWIDE_PROXY: 'deny' }, origin, 'none', 'ERR_PROXY_DENIED'],
    ]) {
      expect(await inChild(listen, { env, input: { url: at[scheme], client } })).toEqual([
        {
          target: targetOf(at[scheme]),
          route,
          reason: expect.any(String),
          duration: expect.any(Number),
          error,
        },
      ]);
    }
  });
});

test("proxywide:tunnel has the proxy's reply to CONNECT", async () => {
  const proxy = await rawServer((socket) =>
    socket.once('data', () => socket.end('HTTP/1.1 200 OK\r\nX-Exit: a\r\nx-exit: b\r\n\r\n')),
  );
  const input = { url: 'https://origin.test', client: 'http', channel: 'tunnel' };
  expect(await inChild(listen, { env: { HTTPS_PROXY: proxy.address }, input })).toMatchObject([
    { target: 'origin.test:443', statusCode: 200, headers: { 'x-exit': 'a, b' } },
  ]);
});

const OWN_CLIENTS = {
  "undici's ProxyAgent": (url, proxy) =>
    `const u = require('undici'); u.fetch('${url}', { dispatcher: new u.ProxyAgent('${proxy}') }).then((r) => r.text())`,
  'https-proxy-agent': (url, proxy) =>
    `import('https-proxy-agent').then(({ HttpsProxyAgent: A }) => require('node:https').get('${url}', { agent: new A('${proxy}') }, (r) => r.resume()))`,
};

test.each(Object.entries(OWN_CLIENTS))(
  'the connection of %s to its own proxy is told as that, by trace too',
  async (_, code) => {
    const [origin, ours, theirs] = [await startOrigin(), await startProxy(), await startProxy()];
    const env = { HTTPS_PROXY: ours.url };
    const program = code(origin.https, theirs.url);
    const reason = 'the client has a proxy of its own';
    const { stdout, stderr } = await runScenario(
      (_, program) => {
        require('node:diagnostics_channel').subscribe('proxywide:route', ({ routes }) => console.log(routes));
        eval(program);
      },
      { env: { ...env, PROXYWIDE_LOG: 'stderr' }, input: program },
    );
    expect(stdout).not.toContain(ours.address);
    expect(linesOf(stderr)).toMatchObject([{ target: theirs.address, route: 'direct', reason }]);
    const traced = await cli(['trace', '--', 'node', '-e', program], { env });
    expect(traced.stderr).toMatch(new RegExp(`^${theirs.address} .* ${reason}`, 'm'));
    expect([ours.seen, traced.stderr.includes(ours.address)]).toEqual([[], false]);
  },
);

test.each(['http', 'https'])(
  'an %s request of an agent that hides our proxy is announced and counted once',
  async (scheme) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const env = { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url };
    const program = `require('node:diagnostics_channel').subscribe('proxywide:route', ({ url }) => console.log(url));
    require('make-fetch-happen')('${origin[scheme]}').then((response) => response.text())`;
    const { stdout, stderr } = await cli(['trace', '--', 'node', '-e', program], { env });
    expect([stdout, origin.seen.map(proxy.carried)]).toEqual([`${origin[scheme]}\n`, [true]]);
    expect(stderr).toMatch(new RegExp(`^${targetOf(origin[scheme])} +${scheme} +1 `, 'm'));
  },
);

test('trace and the log show a failover to direct as direct', async () => {
  const [near, log] = [await startOrigin({ name: 'localhost' }), `${temporaryDirectory()}/log`];
  const env = {
    PROXYWIDE_PROXY: `127.0.0.1:${await closedPort()}, direct`,
    NO_PROXY: '<-loopback>',
    PROXYWIDE_LOG: log,
  };
  const { stderr } = await cli(
    ['trace', '--', 'node', '-e', `fetch('${near.https}').then((r) => r.text())`],
    { env },
  );
  expect(stderr).toMatch(new RegExp(`^${targetOf(near.https)} +https +1 +direct `, 'm'));
  expect(linesOf(fs.readFileSync(log, 'utf8'))).toMatchObject([
    { target: targetOf(near.https), route: 'direct' },
  ]);
});

test('the log is appended to by a process and its child, for other TCP too, and holds no password or path', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:hunter2' })];
  const cwd = temporaryDirectory({ log: '{"kept":true}\n' });
  const pid = await inChild(
    async ({ proxywide, http }, { url, tcp }) => {
      proxywide.bootstrap({ log: 'log' });
      await http(`${url}/secret`);
      const code = `require('node:net').connect(${tcp}, '127.0.0.1').end().resume()`;
      await require('node:util').promisify(require('node:child_process').execFile)('node', ['-e', code], {
        cwd: '/',
      });
      return process.pid;
    },
    { cwd, env: { HTTPS_PROXY: proxy.url }, input: { url: origin.https, tcp: origin.tcp.port } },
  );
  const text = fs.readFileSync(`${cwd}/log`, 'utf8');
  expect(text).not.toMatch(/hunter2|secret/);
  expect(linesOf(text)).toMatchObject([
    { kept: true },
    { pid, time: expect.stringMatching(/^\d{4}-.*Z$/), reason: 'HTTPS_PROXY' },
    { target: `127.0.0.1:${origin.tcp.port}`, route: 'direct' },
  ]);
});

test('a new log is for its owner alone', async () => {
  const [origin, cwd] = [await startOrigin({ name: 'localhost' }), temporaryDirectory()];
  const visit = ({ http }, url) => (process.umask(0), http(url));
  await inChild(visit, { cwd, env: { PROXYWIDE_LOG: 'log' }, input: origin.http });
  expect(fs.statSync(`${cwd}/log`).mode & 0o777).toBe(0o600);
});

describe.each(['stdout', 'stderr'])('a log on %s', (name) => {
  const other = name === 'stdout' ? 'stderr' : 'stdout';
  /** Fills the stream's pipe, makes a request, and says so on the other stream. */
  async function visit(filling, onSpawn) {
    const origin = await startOrigin({ name: 'localhost' });
    const code = `if (${filling}) process.${name}.write('\\n'.repeat(${filling}));
      require('node:http').get('${origin.http}', { agent: false }, (response) => response.resume().on('end', () => process.${other}.write('done')))`;
    const options = { cwd: temporaryDirectory(), env: { PROXYWIDE_LOG: name }, onSpawn };
    return execute(process.execPath, ['-r', REGISTER, '-e', code], options);
  }

  test('loses no line while its reader is behind', async () => {
    const ended = await visit(2 ** 20, (child) => {
      child[name].pause();
      child[other].once('data', () => child[name].resume());
    });
    expect([ended[other], linesOf(ended[name])]).toMatchObject(['done', [{ route: 'direct' }]]);
  });

  test('does not end the program when its reader has gone', async () => {
    expect(await visit(0, (child) => child[name].destroy())).toMatchObject({ code: 0, [other]: 'done' });
  });
});

test('the log tells of HTTP/2 sessions, and of one that deny has stopped', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const { stderr } = await runScenario(
    async ({ proxywide }, url) => {
      const open = () =>
        new Promise((resolve) =>
          require('node:http2')
            .connect(url, (session) => session.close(resolve))
            .on('error', resolve),
        );
      await open();
      proxywide.bootstrap({ proxy: 'deny' });
      await open();
    },
    { env: { HTTPS_PROXY: proxy.url, PROXYWIDE_LOG: 'stderr' }, input: origin.https },
  );
  expect(linesOf(stderr)).toMatchObject([
    { target: targetOf(origin.https), route: proxy.url },
    { target: targetOf(origin.https), route: 'none', error: { code: 'ERR_PROXY_DENIED' } },
  ]);
  expect(proxy.seen).toHaveLength(1);
});

test.each(['missing/log', 'pipe'])(
  'a log that cannot be written (%s) warns once, and fails no request',
  async (name) => {
    const [origin, proxy, cwd] = [await startOrigin(), await startProxy(), temporaryDirectory()];
    execFileSync('mkfifo', ['pipe'], { cwd });
    const { result, stderr } = await runScenario(
      async ({ http, fetch }, url) => [(await http(url)).status, (await fetch(url)).status],
      { cwd, env: { HTTPS_PROXY: proxy.url, PROXYWIDE_LOG: name }, input: origin.https },
    );
    expect([result, stderr.match(/WARN_\w+/g)]).toEqual([[200, 200], ['WARN_PROXY_LOG']]);
  },
);

test('relative paths in the options log and authFile stay where they were when the program changes its folder', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const cwd = temporaryDirectory({ secret: 'ada:x', 'below/other': '' });
  await inChild(
    async ({ proxywide, http }, url) => {
      proxywide.bootstrap({ log: 'log', authFile: 'secret' });
      process.chdir('below');
      await http(url);
    },
    { cwd, env: { HTTPS_PROXY: proxy.bare }, input: origin.https },
  );
  expect(linesOf(fs.readFileSync(`${cwd}/log`, 'utf8'))).toMatchObject([{ route: proxy.bare }]);
});
