'use strict';
// The lockout guard by itself, on a faked clock.
jest.useFakeTimers();
jest.mock('node:timers', () => globalThis);
const { guardFor } = require('../../../src/proxy/tunnel/memory');
const { Router } = require('../../../src/routing/router');
const { proxyServer } = require('../../../src/settings/host');
const { Config } = require('../../../src/settings/config');

afterAll(() => jest.useRealTimers());

const { settings } = new Router(new Config({}));
const proxy = proxyServer('http', { host: 'proxy.test', port: 3128 });
const tunnelTo = (site, challenged) => ({ site, url: site, isForwarded: false, challenged, isRetry: false });

/** Opens 20 tunnels, each of which gets `verdict` after `ms`. Resolves to the times at which the password went out. */
async function sendingTimes(verdict, ms, sites) {
  const [guard, start, times] = [guardFor(settings, proxy, `${[verdict, ms, sites]}`), Date.now(), []];
  const open = async (site) => {
    const permit =
      (await guard.acquire(tunnelTo(site, false))) ?? (await guard.acquire(tunnelTo(site, true)));
    if (!permit) return;
    times.push(Date.now() - start);
    await new Promise((resolve) => setTimeout(resolve, ms));
    guard[verdict](permit, true);
    guard.release(permit);
  };
  const all = Promise.all(Array.from({ length: 20 }, (_, index) => open(`${index % sites}.test:443`)));
  await jest.advanceTimersByTimeAsync(20_000 + ms);
  await all;
  return times;
}

test.each([
  [3000, 1],
  [3000, 20],
  [5000, 1],
  [5000, 20],
])('a proxy that takes %d ms to refuse tunnels to %d sites does not lock the account', async (ms, sites) => {
  expect((await sendingTimes('refused', ms, sites)).length).toBeLessThan(5);
});

test.each([
  ['takes 3 s to open a tunnel', 3000, 3100],
  ['cannot reach the site', 30_000, 8500],
])('a proxy that %s holds no request back for long', async (_, ms, longestWait) => {
  const times = await sendingTimes('passed', ms, 1);
  expect(times).toHaveLength(20);
  expect(times.at(-1)).toBeLessThan(longestWait);
});

test('a wrong password is not forgotten, however many other logins come after it', async () => {
  const request = tunnelTo('a.test:443', true);
  const guard = guardFor(settings, proxy, 'wrong');
  const permit = await guard.acquire(request);
  guard.refused(permit);
  guard.release(permit);
  for (let tenant = 0; tenant < 5000; tenant++) guardFor(settings, proxy, `tenant ${tenant}`);
  expect(await guardFor(settings, proxy, 'wrong').acquire(request)).toBeUndefined();
});
