'use strict';
// A relay with no login of its own serves only the user who runs it.
const { once } = require('node:events');
const files = require('node:fs/promises');
const net = require('node:net');
const { createRelay } = require('../../..');
const { ownerIn } = require('../../../src/proxy/relay/private-access');
const { basic, startProxy } = require('../../support/proxy');
const { onClose } = require('../../support/resources');

async function start(host) {
  const proxy = await startProxy({ check: () => ({ status: 403 }) });
  const relay = createRelay({ proxy: proxy.url });
  onClose(() => relay.close());
  return { ...(await relay.listen(0, host)), proxy };
}

async function firstAnswer(host, port, text) {
  const socket = net.connect(port, host);
  onClose(() => socket.destroy());
  socket.write(text, 'latin1');
  return (await once(socket, 'data'))[0];
}

/** 403 is the answer of the proxy beyond the relay, and 407 the relay's own. */
async function statusAt(host, port, login) {
  const line = login ? `Proxy-Authorization: ${basic(login)}\r\n` : '';
  return String(await firstAnswer(host, port, `CONNECT a.test:443 HTTP/1.1\r\n${line}\r\n`)).slice(9, 12);
}
const socksMethodAt = async (host, port) => (await firstAnswer(host, port, '\x05\x01\x00'))[1];

function spyOn(object, name) {
  const spy = jest.spyOn(object, name);
  onClose(() => spy.mockRestore());
  return spy;
}

test.each([
  ['127.0.0.1', '127.0.0.1'],
  ['127.0.0.1', '::ffff:127.0.0.1'],
  ['127.0.0.2', '127.0.0.2'],
  ['::1', '::1'],
])('on Linux a relay on %s serves its own user at %s, and no other', async (bound, host) => {
  const { port, url, proxy } = await start(bound);
  const visit = async () => [
    await statusAt(host, port),
    await statusAt(host, port, 'any:thing'),
    await socksMethodAt(host, port),
  ];
  expect([url.includes('@'), await visit()]).toEqual([false, ['403', '403', 0]]);
  const uid = process.geteuid();
  spyOn(process, 'geteuid').mockReturnValue(uid + 1);
  expect([await visit(), proxy.seen.length]).toEqual([['407', '407', 0xff], 2]);
});

test('where the system shows no owners, the URL carries a one-time login that the relay insists on', async () => {
  spyOn(files, 'open').mockRejectedValue(new Error('There is no /proc'));
  const [{ address, port, url }, other] = [await start(), await start()];
  const logins = [url, other.url].map((each) => /\/\/(.*)@/.exec(each)[1]);
  const statuses = await Promise.all([...logins, undefined].map((login) => statusAt(address, port, login)));
  expect([statuses, await socksMethodAt(address, port)]).toEqual([['403', '407', '407'], 0xff]);
});

test('a burst of clients shares its reads of the socket table', async () => {
  const { address, port } = await start();
  const reads = spyOn(files, 'open');
  const statuses = await Promise.all(Array.from({ length: 30 }, () => statusAt(address, port)));
  expect(new Set(statuses)).toEqual(new Set(['403']));
  expect(reads.mock.calls.length).toBeLessThan(5);
});

test("a socket that its process has closed is not taken for root's", () => {
  const [local, remote] = ['0100007F:0400', '0100007F:0800'];
  const line = (uid, inode) =>
    `   7: ${local} ${remote} 05 00000000:00000000 03:00001770 00000000  ${uid}  0 ${inode} 3\n`;
  const tables = [line(1000, 4711), line(0, 0), line(0, 0) + line(1000, 4711)];
  expect(tables.map((table) => ownerIn(table, local, remote))).toEqual([1000, undefined, 1000]);
});
