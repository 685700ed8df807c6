'use strict';
const fs = require('node:fs');
const { clients, proxywide, sleep } = require('../../test/support/tools').tools;

const { count, proxies, urls } = JSON.parse(process.argv[2]);
const AT_ONCE = 32;
/** Each request has this deadline, as a stall inside an open tunnel is the caller's to bound. */
const DEADLINE = 600;
const WARM_UP = 6000;
const HEAP_MARGIN = 2 * 2 ** 20;

const relays = [];

async function send(id) {
  const request = id % 2 ? clients.http : clients.fetch;
  const body = id & 4 ? 'x'.repeat(id % 3000) : undefined;
  const options = {
    method: body === undefined ? 'GET' : 'POST',
    body,
    signal: AbortSignal.timeout(DEADLINE),
  };
  let timer;
  const outcome = await Promise.race([
    request(`${urls[(id >> 1) % 2]}/${id}`, options).then(
      ({ status, body: seen }) => {
        if (status !== 200) return `status ${status}`;
        return seen.path === `/${id}` && seen.size === (body?.length ?? 0) ? 'answered' : 'WRONG';
      },
      ({ cause, code, name }) => [cause?.code, code, name].find((value) => typeof value === 'string'),
    ),
    new Promise((resolve) => (timer = setTimeout(resolve, 10_000, 'UNSETTLED'))),
  ]);
  clearTimeout(timer);
  return outcome;
}

async function sendAll(total) {
  const tally = {};
  // The relay runs in this process, so that what it leaks is counted too.
  const relay = proxywide.createRelay({ proxy: proxies[0] });
  const all = [...proxies, (await relay.listen()).url];
  for (const proxy of all) {
    proxywide.bootstrap({ proxy });
    let next = 0;
    const work = async () => {
      while (next < total / all.length) {
        const outcome = await send(next++);
        tally[outcome] = (tally[outcome] ?? 0) + 1;
      }
    };
    await Promise.all(Array.from({ length: AT_ONCE }, work));
  }
  relays.push(relay);
  return tally;
}

/** The open descriptors and the heap, once the pools have let go. */
async function levels() {
  proxywide.bootstrap({ proxy: undefined });
  // undici gives a stalled TLS handshake 10 s, also when its request has been aborted.
  for (let round = 0; round < 4; round++) await sleep(3000).then(global.gc);
  // A relay that still holds a connection shows in the count, so only its listener is taken off.
  const descriptors = fs.readdirSync('/dev/fd').length - relays.length;
  return { descriptors, heap: process.memoryUsage().heapUsed };
}

async function main() {
  await sendAll(WARM_UP);
  const before = await levels();
  const tally = await sendAll(count);
  const after = await levels();
  console.table(tally);
  console.table({ before, after });
  const checks = {
    'every request settled': !tally.UNSETTLED,
    'no response reached the wrong request': !tally.WRONG,
    'most were answered, and some met a fault': tally.answered > count / 2 && tally.answered < count,
    'no socket is left': after.descriptors <= before.descriptors,
    'the heap is back within 2 MiB': after.heap - before.heap < HEAP_MARGIN,
  };
  for (const [check, holds] of Object.entries(checks)) console.log(`${holds ? 'ok  ' : 'FAIL'}  ${check}`);
  process.exitCode = Object.values(checks).every(Boolean) ? 0 : 1;
  await Promise.all(relays.map((relay) => relay.close()));
  process.disconnect();
}

main();
