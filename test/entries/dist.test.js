'use strict';
// The files that ship: a reader can open them, and a process loads only those that it needs.
const fs = require('node:fs');
const path = require('node:path');
const { ROOT, execute, inChild } = require('../support/child');
const { copyPackage } = require('../support/copy');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const { temporaryDirectory } = require('../support/resources');

const DIST = path.join(ROOT, 'dist');
const FILES = fs.readdirSync(DIST).filter((name) => name.endsWith('.js'));
const linesOf = (file) => fs.readFileSync(file, 'utf8').split('\n');

test('each of our frames in a stack names a file, and its place there can be read', async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
  const stack = await inChild((_, url) => fetch(url).then(null, ({ cause }) => cause.stack), {
    env: { HTTPS_PROXY: proxy.bare },
    input: origin.https,
  });
  const frames = [...stack.matchAll(/[( ]([^()\s]*[\\/]dist[\\/][^()\s]*):(\d+):(\d+)/g)];
  const places = frames.map(([, file, line, column]) => linesOf(file)[line - 1].slice(column - 1));
  expect(places[0]).toMatch(/^new (core\.)?ProxyError\(/);
  expect(places.filter((place) => !/^[\w#$]/.test(place))).toEqual([]);
});

test('only the PAC engine is dense', () => {
  const dense = FILES.flatMap((name) =>
    linesOf(path.join(DIST, name)).flatMap((line) => (line.length > 2000 ? name : [])),
  );
  expect(dense).toEqual(['pac.js']);
});

test('with no other package, only the features that need one fail to load', async () => {
  const copy = copyPackage('proxywide');
  fs.rmSync(path.join(copy, 'node_modules'));
  const code = `for (const name of ${JSON.stringify(FILES.filter((name) => name !== 'cli.js'))})
    try { require('./dist/' + name); } catch (error) { console.log(name, error.code); }`;
  const { stdout } = await execute(process.execPath, ['-e', code], { cwd: copy });
  const mayFail = /^(dispatcher|doctor|relay|socks|socks-protocol)\.js MODULE_NOT_FOUND\n/gm;
  expect([stdout.replace(mayFail, ''), stdout]).toEqual(['', expect.stringContaining('dispatcher.js')]);
});

test('socks loads at the first SOCKS dial', async () => {
  const [origin, proxy] = [await startOrigin(), await startSocks()];
  const loaded = await inChild(
    async ({ http, proxywide }, url) => {
      const hasSocks = () => require.resolve('socks') in require.cache;
      await proxywide.explain(url);
      return [hasSocks(), await http(url).then(hasSocks)];
    },
    { env: { HTTPS_PROXY: proxy.url }, input: origin.https },
  );
  expect(loaded).toEqual([false, true]);
});

test('in a checkout that is not built, the preload says what to run', async () => {
  const cwd = temporaryDirectory({ 'register.js': fs.readFileSync(path.join(ROOT, 'register.js'), 'utf8') });
  const { code, stderr } = await execute(process.execPath, ['-r', './register.js', '-e', '0'], { cwd });
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/^Error: proxywide is not built.*npm run build/m),
  ]);
});
