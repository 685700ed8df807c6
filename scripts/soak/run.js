'use strict';
// Sends 50,000 requests (or as many as the argument says) through proxies that drop, stall and reset at random,
// a third of them by way of the relay.
const { fork } = require('node:child_process');
const { once } = require('node:events');
const net = require('node:net');
const { REGISTER } = require('../../test/support/child');
const { startOrigin } = require('../../test/support/origin');
const { startProxy, startSocks } = require('../../test/support/proxy');
const { certificatePath, closeAll, rawServer } = require('../../test/support/resources');

const FAULTS_PER_CHUNK = 0.006;

let seed = 3128;
const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;

/** Stands before a proxy. Any chunk in either direction may be the last, and may be cut short. */
function unreliable(port) {
  return rawServer((client) => {
    const upstream = net.connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => {});
    const faults = [() => client.end(), () => client.resetAndDestroy(), () => {}];
    let broken = false;
    const passTo = (to) => (chunk) => {
      if (broken) return;
      broken = random() < FAULTS_PER_CHUNK;
      to.write(broken ? chunk.subarray(0, random() * chunk.length) : chunk);
      if (broken) faults[Math.floor(random() * faults.length)]();
    };
    client.on('data', passTo(upstream)).on('close', () => upstream.destroy());
    upstream.on('data', passTo(client)).on('close', () => client.end());
  });
}

async function main(count) {
  const [origin, web, socks] = [
    await startOrigin(),
    await startProxy({ login: 'ada:x' }),
    await startSocks({ login: 'ada:x' }),
  ];
  const fronts = [await unreliable(web.port), await unreliable(socks.port)];
  const proxies = [`http://ada:x@${fronts[0].address}`, `socks5h://ada:x@${fronts[1].address}`];
  const forget = setInterval(() => [origin, web, socks].forEach(({ seen }) => (seen.length = 0)), 1000);
  const client = fork(
    require.resolve('./client'),
    [JSON.stringify({ count, proxies, urls: [origin.http, origin.https] })],
    {
      execArgv: ['--expose-gc', '-r', REGISTER],
      env: { NODE_EXTRA_CA_CERTS: certificatePath('ca'), PROXYWIDE_TIMEOUT: '400' },
    },
  );
  const [code] = await once(client, 'exit');
  process.exitCode = code ?? 1;
  clearInterval(forget);
  await closeAll();
}

main(Number(process.argv[2] ?? 50_000));
