'use strict';
// The preload's first stage only sets triggers. Whatever a program does first must find the hooks in place.
const fs = require('node:fs');
const { parse } = require('acorn');
const { REGISTER, ROOT, execute } = require('../support/child');
const fc = require('../support/fast-check');
const { startOrigin } = require('../support/origin');
const { startProxy } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');
const { parsePlainProxy } = require('../../src/settings/host');
const { parseProxySetting } = require('../../src/settings/proxy-setting');

/** A preload that lists our files as they are compiled. */
const WATCH = `const vm = require('node:vm');
  const { compileFunction } = vm;
  globalThis.chunks = [];
  vm.compileFunction = (...args) => (chunks.push(require('node:path').basename(args[2].filename, '.js')), compileFunction(...args));`;

async function run(app, env) {
  const cwd = temporaryDirectory({ 'watch.js': WATCH, 'app.js': app });
  const ended = await execute(process.execPath, ['-r', './watch.js', '-r', REGISTER, 'app.js'], { cwd, env });
  expect(ended).toMatchObject({ code: 0, stderr: '' });
  return ended.stdout.trim();
}

test('a tool that loads the clients and makes no request compiles nothing more', async () => {
  const app = "['net', 'http', 'https', 'child_process'].forEach(require); console.log(chunks.length)";
  expect(await run(app, { HTTPS_PROXY: 'http://proxy.test:3128' })).toBe('0');
  expect(await run(app, { HTTPS_PROXY: 'socks5://proxy.test:1080' })).not.toBe('0');
  for (const HTTPS_PROXY of ['socks5://proxy.test:1080', 'proxy.test:3128'])
    expect(await run('console.log(chunks.length)', { HTTPS_PROXY })).toBe('0');
});

test('a direct request needs no code for tunnels', async () => {
  const origin = await startOrigin({ name: 'localhost' });
  const app = `require('node:https').get('${origin.https}', (response) => console.log(response.resume() && chunks.join()))`;
  const chunks = (await run(app, { ALL_PROXY: 'http://127.0.0.1:9' })).split(',');
  expect([chunks.includes('core'), chunks.includes('tunnel')]).toEqual([true, false]);
});

const GET = "require('node:https').get(url, (response) => response.resume())";

test.each([
  ['https.get', GET],
  ['fetch', 'fetch(url).then((response) => response.text())'],
  ['an imported get', "import('node:https').then(({ get }) => get(url, (response) => response.resume()))"],
  [
    'undici',
    `require(${JSON.stringify(require.resolve('undici'))}).request(url).then(({ body }) => body.text())`,
  ],
  [
    'HTTP/2',
    "const s = require('node:http2').connect(url); s.request({ ':path': '/' }).on('end', () => s.close()).resume()",
  ],
  [
    'a child with its own environment',
    `require('node:child_process').execFileSync(process.execPath, ['-e', \`url = '\${url}'; ${GET}\`], { env: { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS } })`,
  ],
  ['a worker', `new (require('node:worker_threads').Worker)(\`url = '\${url}'; ${GET}\`, { eval: true })`],
  [
    'a request after the prototypes were frozen',
    `const http = require('node:http');
     for (const each of [require('node:net').Socket, http.Agent]) Object.defineProperty(each.prototype, each === http.Agent ? 'addRequest' : 'connect', { writable: false, configurable: false }); ${GET}`,
  ],
  [
    'a request after another library wrapped connect()',
    `const { prototype } = require('node:net').Socket, { connect } = prototype;
     prototype.connect = function (...args) { return connect.apply(this, args); }; ${GET}`,
  ],
  ['a request after process.env was derived from', `process.env = Object.create(process.env); ${GET}`],
  [
    'a request after URL, Buffer and process were replaced',
    `globalThis.URL = {}; delete globalThis.Buffer; globalThis.process = { env: {} }; ${GET}`,
  ],
])('%s is routed when it comes first', async (_, code) => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await run(`const url = '${origin.https}'; ${code}`, { HTTPS_PROXY: proxy.url });
  expect(origin.seen.map(proxy.carried)).toEqual([true]);
});

test('the quick reader of a plain proxy URL agrees with the full one', () => {
  const host = fc.oneof(fc.domain(), fc.ipV4(), fc.stringMatching(/^[\w.-]{1,8}$/));
  let read = 0;
  fc.assert(
    fc.property(host, fc.nat(70_000), fc.constantFrom('', '/'), (name, port, end) => {
      const text = `http://${name}:${port}${end}`;
      const quick = parsePlainProxy(text);
      if (!quick) return;
      read++;
      expect(parseProxySetting(text, 'x')).toEqual({ kind: 'routes', routes: [[quick]] });
    }),
  );
  expect(read).toBeGreaterThan(20);
});

test('the program that requires the package gets the copy that the preload has loaded', async () => {
  const app = `const { createAgent, explain } = require(${JSON.stringify(ROOT)});
    require('node:http').get('http://127.0.0.1:9', { agent: createAgent() }).on('error', () => {});
    explain('https://a.test').then(() => console.log(chunks.filter((name) => name === 'core').length));`;
  expect(await run(app, { HTTPS_PROXY: 'http://proxy.test:3128' })).toBe('1');
});

test('every Node that has NODE_OPTIONS can read the preload', () => {
  expect(() => parse(fs.readFileSync(REGISTER, 'utf8'), { ecmaVersion: 2015 })).not.toThrow();
});

test('with SOCKS in a standard variable, a decision takes no stack trace', async () => {
  const app = `let traces = 0;
    Error.captureStackTrace = () => traces++;
    require(${JSON.stringify(ROOT)}).explain('https://a.test').then(() => console.log(traces));`;
  expect(await run(app, { HTTPS_PROXY: 'socks5h://proxy.test' })).toBe('0');
});

test('fetch is the same function after its first call', async () => {
  const app =
    "const before = fetch; fetch('data:,').then(() => console.log(fetch === before, chunks.includes('core')))";
  expect(await run(app, { HTTPS_PROXY: 'http://proxy.test:3128' })).toBe('true true');
});
