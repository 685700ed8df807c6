'use strict';
// Each interface that users call, beside the fastest peer that can do the same work, or else a control.
// With TINY=1 each row does its work once, which only shows that it runs.
const http = require('node:http');
const { CLI, execute } = require('../../test/support/child');
const { LOGIN, startSquid } = require('../../test/support/real-proxies');
const { listen, rawServer } = require('../../test/support/resources');
const { nodePath, packagesPath } = require('../interop/install');
const { CONTENDERS } = require('./contenders');
const { delayingLink } = require('./link');
const { median, printTable, summary } = require('./report');

const MiB = 2 ** 20;
const NODE = nodePath('24');
const LOOPBACK_TOO = { NO_PROXY: '<-loopback>' };
const both = (url) => ({ HTTP_PROXY: url, HTTPS_PROXY: url });

// A contender is a command that takes a script, its variables, and its way in work.js.

const preloaded = (env) => ({
  command: [NODE, ...CONTENDERS.proxywide.flags],
  env: { ...env, ...LOOPBACK_TOO },
});
const peer = (name, proxy) => ({
  command: [NODE, ...CONTENDERS[name].flags],
  env: { ...both(proxy), ...CONTENDERS[name].env },
});
const ourCall = (way, proxy) => ({ command: [NODE], env: LOOPBACK_TOO, way, proxy });
const theirCall = (way, proxy) => ({ command: [NODE], way, proxy });
/** Without the preload, so that it stands for any tool that reads the variables. */
const underRun = (proxy, way) => ({
  command: [NODE, CLI, 'run', '--', 'env', '-u', 'NODE_OPTIONS', 'NODE_USE_ENV_PROXY=1', NODE],
  env: { ...both(proxy), ...LOOPBACK_TOO },
  way,
});

/** Origins for what nginx does not do: a slow answer, an upload, and a bare TCP connection. */
async function startOrigins() {
  const web = await listen(
    http.createServer((request, response) => {
      response.setHeader('x-from', request.socket.remoteAddress);
      request.resume().on('end', () => setTimeout(() => response.end(), request.url === '/slow' ? 500 : 0));
    }),
  );
  const tcp = await rawServer((socket) => socket.resume().write(socket.remoteAddress));
  const url = `http://localhost:${web.port}/`;
  return { upload: url, slow: `${url}slow`, tcp: `tcp://${tcp.address}` };
}

/** Each row is its label, its figure (`ms`, `cpu`, or `whole` for the process's life), its work, we, and the others. */
async function describeRows({ origin, squid, dante }) {
  const { upload, slow, tcp } = await startOrigins();
  const [basic, secure] = [await startSquid({ auth: 'basic', quiet: true }), await startSquid({ tls: true })];
  const [digest, ntlm] = [await startSquid({ auth: 'digest' }), await startSquid({ auth: 'ntlm' })];
  const far = basic.url.replace(basic.address, (await delayingLink(basic.port, 40)).address);
  const pac = `pac+data:,${encodeURIComponent(`function FindProxyForURL() { return 'PROXY ${squid.address}' }`)}`;

  const builtIn = (proxy) => ({ 'built-in': peer('built-in', proxy) });
  const withBasic = { 'built-in, Basic': peer('built-in', basic.url) };
  const withHttp = { 'an http:// one': preloaded(both(squid.url)) };
  const loggingIn = ({ url }) => preloaded({ ...both(url), PROXYWIDE_AUTH: LOGIN });
  const start = { url: origin.http, count: 0 };
  const burst = { url: slow, count: 8, atOnce: 8, warmUp: 8, rest: 1500 };
  const kept = { count: 2000, warmUp: 1000, atOnce: 8 };
  const fresh = { count: 300, warmUp: 100, headers: { connection: 'close' } };
  const smallAndLarge = (label, url, ...contenders) => [
    [`${label}: 2,000 small requests`, 'cpu', { url, ...kept }, ...contenders],
    [`${label}: 4 downloads of 32 MiB`, 'cpu', { url: `${url}large`, count: 4 }, ...contenders],
  ];

  return [
    [
      '8 slow plain requests after a rest, with a login',
      'ms',
      burst,
      preloaded(both(basic.url)),
      builtIn(basic.url),
    ],
    ['The same under run', 'ms', burst, underRun(basic.url), builtIn(basic.url)],
    [
      'A first plain upload of 2 MiB with a login, 40 ms away',
      'ms',
      { url: upload, upload: 2 * MiB, count: 1 },
      preloaded(both(far)),
      builtIn(far),
    ],
    ['Start-up with SOCKS', 'whole', start, preloaded({ ALL_PROXY: dante.url }), withHttp],
    ['Start-up with no scheme', 'whole', start, preloaded(both(squid.address)), withHttp],
    [
      '500 calls of connect() by SOCKS',
      'cpu',
      { url: tcp, count: 500, warmUp: 200, from: dante.source },
      ourCall('connect', dante.url),
      { socks: theirCall('socks', dante.url) },
    ],
    [
      "1,000 tunnels under run, without the relay's login",
      'ms',
      { url: tcp, count: 1000, atOnce: 10 },
      underRun(basic.url, 'tunnel'),
      { 'with it': underRun(basic.url, 'tunnelWithLogin') },
    ],
    [
      'A plain upload of 64 MiB in one buffer',
      'cpu',
      { url: upload, upload: 64 * MiB, count: 1 },
      preloaded(both(squid.url)),
      builtIn(squid.url),
    ],
    [
      '300 new plain connections',
      'cpu',
      { url: origin.http, ...fresh },
      preloaded(both(squid.url)),
      builtIn(squid.url),
    ],
    [
      '100 calls of spawnSync()',
      'ms',
      { url: origin.http, count: 100 },
      { ...preloaded(both(squid.url)), way: 'spawnSync' },
      { 'bare Node': theirCall('spawnSync') },
    ],
    ...smallAndLarge('createAgent(), plain', origin.http, ourCall('createAgent', squid.url), {
      proxyEnv: theirCall('proxyEnv', squid.url),
    }),
    ...smallAndLarge('createDispatcher()', origin.https, ourCall('createDispatcher', squid.url), {
      undici: theirCall('undici', squid.url),
    }),
    ...smallAndLarge('PAC', origin.https, preloaded({ PROXYWIDE_PROXY: pac }), {
      'proxy-agent': theirCall('proxyAgent', pac),
    }),
    ...smallAndLarge('Digest, plain', origin.http, loggingIn(digest), withBasic),
    ...smallAndLarge('NTLM, plain', origin.http, loggingIn(ntlm), withBasic),
    ...smallAndLarge('An https:// proxy', origin.https, preloaded(both(secure.url)), builtIn(secure.url)),
    ...smallAndLarge('The relay', origin.https, ourCall('createRelay', squid.url), {
      'proxy-chain': theirCall('proxyChain', squid.url),
    }),
    ['run: one request', 'whole', { url: origin.https, count: 1 }, underRun(basic.url), builtIn(basic.url)],
    [
      'run: 4 downloads of 32 MiB',
      'ms',
      { url: `${origin.https}large`, count: 4 },
      underRun(basic.url),
      builtIn(basic.url),
    ],
  ];
}

/** The figures of one process, or why it has none. */
async function runOnce({ command: [program, ...args], env, way = 'global', proxy }, work) {
  const tiny = process.env.TINY && { count: Math.min(work.count, 1), warmUp: 0, rest: 0 };
  // Reading the test CA would be much of a start-up.
  const trust = work.url.startsWith('https') ? {} : { NODE_EXTRA_CA_CERTS: undefined };
  const job = JSON.stringify({ ...work, ...tiny, way, proxy, peers: packagesPath('peers') });
  const started = performance.now();
  const { code, stdout } = await execute(program, [...args, require.resolve('./work'), job], {
    env: { ...env, ...trust },
  });
  return code === 0 ? { ...JSON.parse(stdout), whole: performance.now() - started } : stdout || 'fails';
}

async function measure([label, figure, work, ours, others], from, rounds) {
  const [[name, theirs]] = Object.entries(others);
  const sides = [ours, theirs].map((contender) => ({ contender, runs: [] }));
  for (let round = 0; round < rounds; round++)
    for (const { contender, runs } of round % 2 ? sides.toReversed() : sides)
      runs.push(await runOnce(contender, { from, ...work }));
  const [our, their] = sides.map(({ runs }) => runs);
  const isFailure = (run) => typeof run === 'string';
  if (our.some(isFailure)) throw new Error(`${label}: proxywide ${our.find(isFailure)}`);
  const row = [label, figure === 'cpu' ? 'CPU' : 'time', summary(our.map((run) => run[figure])), name];
  // Some peers lose a new tunnel now and then. Their other rounds still count.
  const counted = [...their.keys()].filter((round) => !isFailure(their[round]));
  if (counted.length === 0) return [...row, their[0], ''];
  const ratio = median(counted.map((round) => our[round][figure] / their[round][figure]));
  return [...row, summary(counted.map((round) => their[round][figure])), `${ratio.toFixed(2)}×`];
}

async function interfaces(servers, rounds) {
  const rows = [];
  for (const row of await describeRows(servers)) rows.push(await measure(row, servers.squid.source, rounds));
  printTable('Each interface, in milliseconds', [
    ['Work', 'Of', 'proxywide', 'Beside', 'Its', 'Ratio'],
    ...rows,
  ]);
}

module.exports = { interfaces };
