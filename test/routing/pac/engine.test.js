'use strict';
const path = require('node:path');
const { inChild, runScenario, skipTestCa } = require('../../support/child');
const { temporaryDirectory } = require('../../support/resources');
const { NO_WORKERS, explainAll, inline, saved, script } = require('./support');

skipTestCa();

const branches = (count, joint) =>
  script(
    Array.from({ length: count }, (_, at) => `if (host == 'h${at}') return 'PROXY p${at}:1';`).join(joint),
  );

test('a chain of 10,000 else-if branches runs', async () => {
  expect(await explainAll([[saved(branches(10_000, '\nelse ')), 'http://h9999']])).toEqual([
    'http://p9999:1',
  ]);
});

test('timers run while a script computes, an endless one is stopped, and the next one works', async () => {
  const scenario = async ({ proxywide, failure }) => {
    await proxywide.explain('http://quick');
    let ticks = 0;
    const timer = setInterval(() => ticks++, 1);
    const { message } = await failure(proxywide.explain('http://endless'));
    clearInterval(timer);
    return [message, ticks > 10, (await proxywide.explain('http://quick')).routes];
  };
  const env = { PROXYWIDE_PROXY: inline(script("while (host == 'endless'); return 'DIRECT'")) };
  expect(await inChild(scenario, { env })).toEqual([
    expect.stringMatching(/did not finish in 2 s/),
    true,
    ['direct'],
  ]);
});

/** Asks about the hosts at once. Names that start with `slow` resolve only when the last host has its answer. */
async function withSlowNames({ proxywide }, hosts) {
  const held = [];
  const asked = [];
  let isReleased = false;
  require('node:dns').lookup = (name, _, done) => {
    const answer = () => done(null, [{ address: '192.0.2.1' }]);
    asked.push(name);
    if (name.startsWith('slow') && !isReleased) held.push(answer);
    else setImmediate(answer);
  };
  const answers = hosts.map((host) =>
    proxywide.explain(`http://${host}`).then(({ routes }) => routes.join()),
  );
  await answers.at(-1);
  isReleased = true;
  for (const answer of held) answer();
  return { routes: await Promise.all(answers), asked };
}

test.each([
  ['in its thread', []],
  ['without worker threads', NO_WORKERS],
])('a slow look-up holds up no other request, and no catch sees the restart: %s', async (_, flags) => {
  const body = `
    if (!(host in cache)) { try { var ip = dnsResolve(host) } catch (error) { ip = 'caught' } cache[host] = ip }
    return 'PROXY ' + cache[host] + ':1'`;
  const env = { PROXYWIDE_PROXY: inline(`var cache = {}; ${script(body)}`) };
  const input = ['slow1', 'slow2', 'quick'];
  expect(await inChild(withSlowNames, { env, flags, input })).toEqual({
    routes: Array(3).fill('http://192.0.2.1:1'),
    asked: input,
  });
});

test('a script that asks for a new name on each run answers every request', async () => {
  const body = "return 'PROXY ' + dnsResolve('probe' + calls++) + ':1'";
  const env = {
    PROXYWIDE_PROXY: inline(`var calls = 0, top = dnsResolve('top' + Math.random()); ${script(body)}`),
  };
  const { routes, asked } = await inChild(withSlowNames, { env, input: ['a', 'b', 'c'] });
  expect(routes).toEqual(Array(3).fill('http://192.0.2.1:1'));
  expect(asked.length).toBeLessThanOrEqual(7);
});

test('past 50 names for one request, names do not resolve, with a warning', async () => {
  const body =
    "for (var at = 0, found = 0; at < 60; at++) found += isResolvable('n' + at); return 'PROXY a:' + found";
  const { result, stderr } = await runScenario(withSlowNames, {
    env: { PROXYWIDE_PROXY: inline(script(body)) },
    input: ['a'],
  });
  expect([result.routes, stderr]).toEqual([['http://a:50'], expect.stringContaining('more than 50 names')]);
});

test('without worker threads, scripts run within limits that name their remedy', async () => {
  const cases = [
    [saved(branches(2000, '\nelse ')), 'http://h1999'],
    [saved(branches(15_000, '\n'))],
    [inline('for (;;);')],
    [inline(`var calls = 0; ${script("return dnsResolve('probe' + calls++) || 'DIRECT'")}`)],
  ];
  expect(await explainAll(cases, { flags: [...NO_WORKERS, '--frozen-intrinsics'] })).toEqual([
    'http://p1999:1',
    expect.stringMatching(/^ERR_PROXY_PAC .*larger than 512 KiB.*--allow-worker/),
    expect.stringMatching(/^ERR_PROXY_PAC .*did not finish in 100 ms.*--allow-worker/),
    expect.stringMatching(/^ERR_PROXY_PAC .*another name each time.*--allow-worker/),
  ]);
});

test("many scripts share one thread, which runs none of the program's preloads and needs no timers", async () => {
  const preload =
    "if (!require('node:worker_threads').isMainThread) require('node:fs').writeSync(2, 'preloaded')";
  const env = { NODE_OPTIONS: `-r ${path.join(temporaryDirectory({ 'a.js': preload }), 'a.js')}` };
  const settings = Array.from({ length: 18 }, (_, at) => inline(script(`return 'PROXY a:${at + 1}'`)));
  const scenario = async ({ proxywide }, settings) => {
    let threads = 0;
    process.on('worker', () => threads++);
    const clock = require('@sinonjs/fake-timers').install({ toNotFake: ['nextTick'] });
    proxywide.bootstrap({ children: true, proxy: (url) => settings[url.port - 1] });
    const routes = [];
    // The first script has been dropped by the time that it is asked again.
    for (const at of [...settings.keys(), 0])
      routes.push(...(await proxywide.explain(`http://b:${at + 1}`)).routes);
    clock.uninstall();
    return { threads, routes };
  };
  const { result, stderr } = await runScenario(scenario, { env, input: settings, preload: false });
  const routes = [...settings.keys(), 0].map((at) => `http://a:${at + 1}`);
  expect([result, stderr]).toEqual([{ threads: 1, routes }, '']);
});

test('a thread that is ended is replaced', async () => {
  const scenario = async ({ proxywide }) => {
    const started = require('node:events').once(process, 'worker');
    await proxywide.explain('http://a');
    const [thread] = await started;
    thread.ref();
    await thread.terminate();
    return (await proxywide.explain('http://a')).routes;
  };
  const env = { PROXYWIDE_PROXY: inline(script("return 'PROXY a:1'")) };
  expect(await inChild(scenario, { env })).toEqual(['http://a:1']);
});
