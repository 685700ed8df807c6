'use strict';
// What a program is told when a forwarded request fails at the proxy or beyond it.
const { subscribe, unsubscribe } = require('node:diagnostics_channel');
const { once } = require('node:events');
const http = require('node:http');
const { createAgent } = require('../../..');
const { onClose, rawServer } = require('../../support/resources');

/** Gets a page from a proxy that answers `reply` and closes. `reported` are the errors on the channel. */
async function visit(reply, login = '') {
  const proxy = await rawServer((socket) => socket.once('data', () => socket.end(reply)));
  const agent = createAgent({ proxy: `http://${login}${proxy.address}` });
  const reported = [];
  const listener = ({ error }) => reported.push(error.message);
  subscribe('proxywide:error', listener);
  onClose(() => (unsubscribe('proxywide:error', listener), agent.destroy()));
  const outcome = await once(http.get('http://a.test', { agent }), 'response').then(
    async ([response]) => `${response.statusCode} ${await response.toArray()}`,
    ({ message }) => message,
  );
  return { outcome, reported };
}

const page = (status, line, body) =>
  `HTTP/1.1 ${status}\r\n${line}\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

test.each([
  ['X-Squid-Error: ERR_DNS_FAIL 0', [expect.stringContaining('ERR_DNS_FAIL')]],
  ['Server: origin', []],
])('a 503 with %j reaches the client as it is, and is reported as %j', async (line, reported) => {
  expect(await visit(page('503 No', line, 'sorry'))).toEqual({ outcome: '503 sorry', reported });
});

test('a refused login shows what the proxy said, without the login', async () => {
  const reply = page('407 No', 'Proxy-Authenticate: Basic', 'quota of key1234 is spent');
  expect((await visit(reply, 'key1234:x@')).outcome).toContain('quota of *** is spent');
});

test("a hang-up, which may be the origin's, keeps Node's own error", async () => {
  expect(await visit('')).toEqual({
    outcome: 'socket hang up',
    reported: [expect.stringContaining('was closed before an answer came')],
  });
});
