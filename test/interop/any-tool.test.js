'use strict';
// What works behind a proxy by itself works under `run`, and what the commands advise is true for the reader.
const fs = require('node:fs');
const http = require('node:http');
const { cli, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { listen, rawServer, temporaryDirectory } = require('../support/resources');

const run = (line, env) => cli(['run', '--', 'sh', '-c', line], { env });

describe('the relay of `run`, for a tool that takes no login from a URL,', () => {
  test('serves this user, and no wrong password', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
    const status = (login) =>
      `curl -s -o /dev/null -w '%{http_code} ' -x "http://${login}\${http_proxy##*@}" ${origin.http}`;
    const { stdout } = await run(`${status('')}; ${status('proxywide:guess@')}`, {
      PROXYWIDE_PROXY: proxy.url,
    });
    expect([stdout, origin.seen.map(proxy.carried)]).toEqual(['200 407 ', [true]]);
  });
});

test.each([
  ['NO_PROXY=localhost', [false]],
  ['no_proxy="$no_proxy,localhost"', [false]],
  ['', [true]],
])("under run, a script's %j holds for a Node program", async (assignment, carried) => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  const line = `${assignment} node -e "fetch('${origin.http}').then((reply) => reply.text())"`;
  await run(line, { HTTP_PROXY: proxy.url, NO_PROXY: '<-loopback>,.corp.test' });
  expect(origin.seen.map(proxy.carried)).toEqual(carried);
});

test.each(['no_proxy', 'NO_PROXY'])(
  "under run, a script's %s holds for curl, also below a Node program",
  async (name) => {
    const [origin, proxy] = [await startOrigin(), await startProxy()];
    const curl = `${name}=origin.test curl -s --resolve origin.test:${origin.ports.http}:127.0.0.1 ${origin.http}`;
    await run(`${curl}; node -e "child_process.execSync('${curl}')"`, { http_proxy: proxy.url });
    expect(origin.seen.map(proxy.carried)).toEqual([false, false]);
  },
);

test.each(['http', 'https'])("the relay's connections for %s have TCP keepalive", async (scheme) => {
  const hex = (port) => port.toString(16).toUpperCase().padStart(4, '0');
  const cwd = temporaryDirectory();
  let timers;
  const proxy = await rawServer((socket) =>
    socket.once('data', () =>
      // By then the request has been acknowledged, so that the timer is not that of a retransmission.
      setTimeout(() => {
        const relayPort = Number(/\d+$/m.exec(fs.readFileSync(`${cwd}/relay`, 'utf8'))[0]);
        const table = fs.readFileSync('/proc/net/tcp', 'latin1');
        const timerOf = (local, remote) =>
          new RegExp(`:${local} \\w+:${remote} 01 \\S+ (\\d\\d)`).exec(table)[1];
        timers = {
          toProxy: timerOf(hex(socket.remotePort), hex(socket.localPort)),
          toClient: timerOf(hex(relayPort), '\\w+'),
        };
        socket.destroy();
      }, 300),
    ),
  );
  await run(`echo $http_proxy > ${cwd}/relay; curl -s ${scheme}://origin.test`, {
    PROXYWIDE_PROXY: proxy.address,
  });
  expect(timers).toEqual({ toProxy: '02', toClient: '02' });
});

describe('a proxy that reports success and hangs up', () => {
  const hasty = (answer) =>
    rawServer((socket) =>
      socket.once('data', () =>
        socket.once('data', () => socket.end(answer)).write('HTTP/1.1 200 OK\r\n\r\n'),
      ),
    );
  const hastySocks = () =>
    rawServer((socket) => {
      const replies = [Buffer.of(5, 0), Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0)];
      socket.on('data', () => (replies.length > 0 ? socket.write(replies.shift()) : socket.end()));
    });
  const fail = ({ clients, failure }, { client, url }) => failure(clients[client](url));

  test.each([
    ['http', hasty, 'http'],
    ['fetch', hasty, 'http'],
    ['http', hastySocks, 'socks5h'],
  ])('during the TLS handshake is named to %s, and by doctor (%#)', async (client, start, kind) => {
    const proxy = `${kind}://${(await start()).address}`;
    const [env, url] = [{ PROXYWIDE_PROXY: proxy }, 'https://origin.test'];
    const said = `The proxy ${proxy} reported success`;
    expect(await inChild(fail, { env, input: { client, url } })).toMatchObject({
      code: 'ECONNRESET',
      proxy,
      message: expect.stringContaining(said),
    });
    expect((await cli(['doctor', url], { env })).stdout).toMatch(new RegExp(`^FAIL.*${said}`, 'm'));
  });

  test.each([
    ['http', 'socket hang up'],
    ['fetch', 'other side closed'],
  ])('on plain HTTP, where the origin may be the cause, leaves %s its own words', async (client, message) => {
    const env = { PROXYWIDE_PROXY: `socks5h://${(await hastySocks()).address}` };
    expect(await inChild(fail, { env, input: { client, url: 'http://origin.test' } })).toMatchObject({
      message,
    });
  });

  test('is not blamed for a request that its program destroys during the handshake', async () => {
    const proxy = await rawServer((socket) =>
      socket.once('data', () => socket.resume().write('HTTP/1.1 200 OK\r\n\r\n')),
    );
    const messages = await inChild(
      async ({ failure, responseTo }, proxy) => {
        const agents = [undefined, new (await import('https-proxy-agent')).HttpsProxyAgent(proxy)];
        const ends = agents.map((agent) => {
          const request = require('node:https').get('https://origin.test', { agent });
          setTimeout(() => request.destroy(), 150);
          return failure(responseTo(request));
        });
        return (await Promise.all(ends)).map(({ message }) => message);
      },
      { env: { HTTPS_PROXY: `http://${proxy.address}` }, input: `http://${proxy.address}` },
    );
    expect(messages).toEqual(Array(2).fill('socket hang up'));
  });

  test('is named to a WebSocket and an HTTP/2 session', async () => {
    const messages = await inChild(
      () => {
        const clients = [
          new (require('ws'))('wss://origin.test'),
          require('node:http2').connect('https://origin.test'),
        ];
        return Promise.all(
          clients.map(
            (client) => new Promise((resolve) => client.on('error', ({ message }) => resolve(message))),
          ),
        );
      },
      { env: { PROXYWIDE_PROXY: (await hasty()).address } },
    );
    expect(messages).toEqual(Array(2).fill(expect.stringContaining('reported success')));
  });

  test('is named to a client whose own agent dials it, as npm does', async () => {
    const proxy = `http://${(await hasty()).address}`;
    const errors = await inChild(
      ({ failure }) =>
        Promise.all(
          [1, 2, 3].map(() => failure(require('make-fetch-happen')('https://origin.test', { retry: false }))),
        ),
      { env: { HTTPS_PROXY: proxy } },
    );
    expect(
      errors.map(({ code, message }) => [code, message.includes(`The proxy ${proxy} reported`)]),
    ).toEqual(Array(3).fill(['ECONNRESET', true]));
  });

  test('is named under run for TLS, and shown as the route in the 502 for plain HTTP', async () => {
    const [viaHttp, viaSocks] = [
      `http://${(await hasty()).address}`,
      `socks5h://${(await hastySocks()).address}`,
    ];
    const { stderr } = await run('curl -s https://origin.test; sleep 0.2', { PROXYWIDE_PROXY: viaHttp });
    expect(stderr).toContain(`The proxy ${viaHttp} reported success`);
    const { stdout } = await run('curl -s http://origin.test', { PROXYWIDE_PROXY: viaSocks });
    expect(stdout).toContain(`(route: ${viaSocks}) was closed before an answer came`);
  });

  test.each([
    ['is no TLS', 'curl -sp http://origin.test', undefined],
    ['has had an answer', 'curl -s https://origin.test', 'not TLS'],
  ])('is not blamed under run for a tunnel that %s', async (_, curl, answer) => {
    const proxy = await hasty(answer);
    const { stderr } = await run(`${curl}; sleep 0.2`, { PROXYWIDE_PROXY: proxy.address });
    expect([stderr, proxy.connections]).toEqual(['', 1]);
  });

  test('is not blamed once the target has begun to answer', async () => {
    const env = { PROXYWIDE_PROXY: (await hasty('HTTP/1.1 2')).address, PROXYWIDE_TUNNEL: 'always' };
    const error = await inChild(fail, { env, input: { client: 'http', url: 'http://origin.test' } });
    expect(error).toMatchObject({ code: 'ECONNRESET', message: 'socket hang up' });
  });
});

test("a child with all of its parent's variables and a proxy of its own is not told that a login was left out", async () => {
  const [origin, ours, theirs] = [
    await startOrigin(),
    await startProxy({ login: 'a:x' }),
    await startProxy({ login: 'b:y' }),
  ];
  const message = await inChild(
    (_, { url, PROXYWIDE_PROXY }) => {
      const code = `require('node:http').get('${url}').on('error', (error) => console.log(error.message))`;
      const env = { ...process.env, PROXYWIDE_PROXY };
      return String(require('node:child_process').execFileSync(process.execPath, ['-e', code], { env }));
    },
    {
      env: { HTTP_PROXY: ours.url },
      input: { url: origin.http, PROXYWIDE_PROXY: theirs.url.replace('b:y@', '') },
    },
  );
  expect(message).toMatch(/Put user:password in PROXYWIDE_AUTH/);
});

test.each([
  [
    'PROXYWIDE_AUTH',
    ({ bare }) => ({ HTTP_PROXY: bare, PROXYWIDE_AUTH: 'ada:x' }),
    /parent process has a login/,
  ],
  ['a login in its URL', ({ url }) => ({ HTTP_PROXY: url }), /parent process has a login/],
  ['no login', ({ bare }) => ({ HTTP_PROXY: bare }), /Put user:password in PROXYWIDE_AUTH/],
])('a child with only PATH, whose parent has %s, gets advice that is true', async (_, variables, advice) => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const { stdout } = await runScenario(
    (_, url) => {
      const code = `require('node:http').get('${url}').on('error', (error) => console.log(error.message))`;
      require('node:child_process').spawn(process.execPath, ['-e', code], {
        env: { PATH: '' },
        stdio: 'inherit',
      });
    },
    { env: variables(proxy), input: origin.http },
  );
  expect(stdout).toMatch(advice);
});

test.each([
  ['postgres://db.test:5432/shop', {}, /route: +direct\n.*PROXYWIDE_SOCKETS=route/],
  ['postgres://db.test:5432/shop', { PROXYWIDE_SOCKETS: 'route' }, /route: +http:\/\/a:1/],
  ['postgres://db.test:5432/shop', { PROXYWIDE_SOCKETS: 'deny' }, /ERR_PROXY_DENIED/],
  ['tcp://db.test:5432', {}, /route: +http:\/\/a:1/],
])('explain %s with %j says %s', async (url, env, said) => {
  expect((await cli(['explain', url], { env: { PROXYWIDE_PROXY: 'a:1', ...env } })).stdout).toMatch(said);
});

test('in WSL, system follows WSL_PAC_URL', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  const script = `function FindProxyForURL() { return "PROXY ${proxy.address}" }`;
  const { address } = await listen(http.createServer((_, response) => response.end(script)));
  const env = { PROXYWIDE_PROXY: 'system', WSL_PAC_URL: `http://${address}/proxy.pac` };
  await inChild(({ http }, url) => http(url), { env, input: origin.https });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test.each(['-v run --', 'run -v'])('%s COMMAND is wrong usage, and no silent success', async (args) => {
  const cwd = temporaryDirectory();
  const ended = await cli([...args.split(' '), 'touch', 'ran'], { cwd });
  expect([ended.code, ended.stdout, fs.readdirSync(cwd)]).toEqual([2, '', []]);
});
