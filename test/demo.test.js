'use strict';
const { execute } = require('./support/child');

test('the demo shows five requests on each route, and ends by itself', async () => {
  const { code, stdout } = await execute(process.execPath, ['scripts/demo/run.js'], {
    env: { HTTPS_PROXY: 'proxy.test:1' },
  });
  const routes = ['the HTTP proxy', 'the SOCKS proxy', 'no proxy'];
  expect([code, stdout.match(/(the \w+|no) proxy(?= saw)/g)]).toEqual([
    0,
    routes.flatMap((route) => Array(5).fill(route)),
  ]);
});
