'use strict';
const fs = require('node:fs');
const { cli } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { closedPort, temporaryDirectory } = require('../support/resources');
const { scripted } = require('../support/wire');

async function trace(script, env, files) {
  const cwd = temporaryDirectory(files);
  const ended = await cli(['trace', '--json=out.json', 'sh', '-c', script], { cwd, env });
  const text = fs.readFileSync(`${cwd}/out.json`, 'utf8');
  expect(ended.stderr + text).not.toMatch(/\bada\b|hunter2|secret/);
  expect(fs.statSync(`${cwd}/out.json`).mode & 0o777).toBe(0o600);
  return { ...ended, ...JSON.parse(text) };
}

test('lists each target of a process tree with its route, reason, count and failures', async () => {
  const [origin, near, untrusted] = [
    await startOrigin(),
    await startOrigin({ name: 'localhost' }),
    await startOrigin({ cert: 'private' }),
  ];
  const check = ({ url }) => (url.includes('blocked.test') ? { status: 403 } : undefined);
  const [proxy, closed] = [await startProxy({ login: 'ada:hunter2', check }), await closedPort()];
  const program = async ({ https, http, tcp, closed, untrusted }) => {
    const get = (url) =>
      new Promise((done) =>
        require('node:https')
          .get(url, (response) => response.resume().on('end', done))
          .on('error', done),
      );
    for (const url of [https, https, https, untrusted, 'https://blocked.test'])
      await get(`${url}/secret?secret`);
    await (await fetch(`${http}/secret`)).text();
    require('node:net').connect(tcp).end().resume();
    require('node:net')
      .connect(closed, '127.0.0.1')
      .on('error', () => {});
  };
  const input = { https: origin.https, http: near.http, tcp: near.tcp, closed, untrusted: untrusted.https };
  const { code, exitCode, stdout, stderr, connections } = await trace(
    `node parent.js; curl -sk ${origin.https}/secret ${origin.http}/secret http://blocked.test/secret >/dev/null; echo out; exit 7`,
    { PROXYWIDE_PROXY: proxy.url, NO_PROXY: 'localhost' },
    {
      'parent.js': "require('node:child_process').fork('child.js')",
      'child.js': `(${program})(${JSON.stringify(input)})`,
    },
  );
  expect([code, exitCode, stdout]).toEqual([7, 7, 'out\n']);

  const route = `http://***@${proxy.address}`;
  const proxied = { route, reason: 'PROXYWIDE_PROXY', count: 1, failures: [] };
  const direct = { route: 'direct', count: 1, failures: [] };
  const failed = (code, words) => ({ failures: [{ code, message: expect.stringMatching(words), count: 1 }] });
  const expected = {
    [`origin.test:${origin.ports.https}`]: { ...proxied, protocol: 'https', count: 4 },
    [`origin.test:${origin.ports.http}`]: { ...proxied, protocol: 'http' },
    [`origin.test:${untrusted.ports.https}`]: { ...proxied, ...failed(expect.any(String), /PROXYWIDE_CA/) },
    'blocked.test:443': { ...proxied, ...failed('ERR_PROXY_REFUSED', /403.*NO_PROXY/) },
    'blocked.test:80': { ...proxied, ...failed('HTTP 403', /NO_PROXY/) },
    [`localhost:${near.ports.http}`]: { ...direct, reason: 'NO_PROXY entry "localhost"' },
    [`localhost:${near.tcp.port}`]: { ...direct, protocol: 'tcp' },
    [`127.0.0.1:${closed}`]: { ...direct, ...failed('ECONNREFUSED', /Check/) },
  };
  const listed = Object.fromEntries(connections.map((row) => [`${row.host}:${row.port}`, row]));
  expect(listed).toMatchObject(expected);
  expect(connections).toHaveLength(Object.keys(expected).length);
  expect(stderr.replace(/ +/g, ' ')).toContain(
    `\nblocked.test:443 https 1 ${route} PROXYWIDE_PROXY\n failed once: ERR_PROXY_REFUSED: `,
  );
});

test("counts a page that the proxy marks as its own as a failure, as the log does, and not the origin's", async () => {
  const answers = {
    'a-down': '503 No\r\nX-Squid-Error: ERR_DNS_FAIL 0',
    'b-denied': '403 No ada\r\nX-Squid-Error: ERR_ACCESS_DENIED 0',
    'c-late': '504 No\r\nProxy-Status: gate; error=connection_timeout',
    'd-own': '503 No\r\nProxy-Status: gate; received-status=503',
  };
  const proxy = await scripted(
    (head) => `HTTP/1.1 ${answers[/\/\/([\w-]+)/.exec(head)[1]]}\r\nContent-Length: 7\r\n\r\n/secret`,
  );
  const visits = Object.keys(answers).map(
    (name) => `await (await fetch('http://${name}.test/secret')).text()`,
  );
  const { stdout, connections } = await trace(
    'node app.mjs',
    { HTTP_PROXY: `ada:hunter2@${proxy.address}`, PROXYWIDE_LOG: 'stdout' },
    { 'app.mjs': visits.join('\n') },
  );
  const messages = [/ERR_DNS_FAIL/, /ERR_ACCESS_DENIED/, /connection_timeout/].map((words) =>
    expect.stringMatching(words),
  );
  expect(connections.map(({ failures }) => failures)).toEqual([
    ...messages.map((message) => [{ code: 'ERR_PROXY_REFUSED', message, count: 1 }]),
    [],
  ]);
  const logged = stdout.match(/.+/g).flatMap((line) => JSON.parse(line).error?.message ?? []);
  expect(logged).toEqual(messages);
});

test('with no proxy set it says so and lists what went direct, also for a command that is killed', async () => {
  const origin = await startOrigin({ name: 'localhost' });
  const { signal, exitCode, stderr, connections } = await trace(
    `curl -s --noproxy '' ${origin.http}; kill -9 $$`,
  );
  expect([signal, exitCode]).toEqual(['SIGKILL', 137]);
  expect(stderr).toMatch(/^proxywide: no proxy is set/);
  expect(connections).toMatchObject([
    { port: origin.ports.http, route: 'direct', reason: 'no proxy is set for http' },
  ]);
});

test('does not start the command if the file cannot be written', async () => {
  expect(await cli(['trace', '--json=/no/such/folder', '--', 'echo', 'ran'])).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('/no/such/folder'),
  });
});
