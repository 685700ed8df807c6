'use strict';
// The comparisons with peers. Each round runs every contender once, in an order that rotates.
const { spawnSync } = require('node:child_process');
const { certificatePath } = require('../../test/support/resources');
const { nodePath } = require('../interop/install');
const { CONTENDERS } = require('./contenders');
const { median, printTable, summary } = require('./report');

const NAMES = Object.keys(CONTENDERS);
// V8 takes some seconds to finish compiling the hot path.
const SUSTAINED = { atOnce: 16, warmUp: 5000, duration: 1000 };

/** One run: `ms` from start to end with the figures that the program reports, or why it does not count. */
function runOnce(name, { proxy, work, bypass }) {
  const { flags, env, isDirect, isPeer } = CONTENDERS[name];
  const variables = {
    ...(isDirect ? {} : { HTTP_PROXY: proxy.url, HTTPS_PROXY: proxy.url }),
    ...(name === 'proxywide' && !bypass ? { NO_PROXY: '<-loopback>' } : {}),
    ...(work ? { NODE_EXTRA_CA_CERTS: certificatePath('ca') } : {}),
  };
  const from = isDirect || bypass ? '127.0.0.1' : proxy.source;
  const program = work
    ? [require.resolve('./client'), JSON.stringify({ ...work, from, isPeer })]
    : [require.resolve('./empty')];
  const started = performance.now();
  const { status, stdout } = spawnSync(nodePath('24'), [...flags, ...program], {
    env: { ...variables, ...env },
    timeout: 20_000,
  });
  if (status !== 0) return String(stdout) || 'fails';
  return { ms: performance.now() - started, ...(work && JSON.parse(stdout)) };
}

const counts = (runs) => typeof runs?.at(-1) === 'object';

/** Each contender's runs. One that fails or goes direct runs no more. */
function race(label, job, rounds) {
  const names = job.bypass ? ['no proxy', 'proxywide'] : NAMES;
  const runs = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const at of names.keys()) {
      const name = names[(at + round) % names.length];
      if (round === 0 || counts(runs[name])) runs[name].push(runOnce(name, job));
    }
  }
  if (!counts(runs.proxywide)) throw new Error(`${label}: proxywide ${runs.proxywide.at(-1)}`);
  return runs;
}

/** A table's row for one figure of the runs: `ms`, `rate` or `cpu`. */
function row(label, runs, figure) {
  const values = (name) => runs[name].map((run) => run[figure]);
  const peers = NAMES.filter((name) => CONTENDERS[name].isPeer && counts(runs[name]));
  const [best] = peers.sort((a, b) => (median(values(a)) - median(values(b))) * (figure === 'rate' ? -1 : 1));
  // Within each round, so that a slow minute of the machine cancels out.
  const ratioTo = (name) =>
    name
      ? `${median(values('proxywide').map((value, round) => value / values(name)[round])).toFixed(2)}×`
      : '';
  const cells = NAMES.map((name) =>
    counts(runs[name]) ? summary(values(name)) : (runs[name]?.at(-1) ?? ''),
  );
  return [label, ...cells, ratioTo('no proxy'), ratioTo(best)];
}

function raceAll(title, jobs, rounds) {
  const rows = Object.entries(jobs).flatMap(([label, job]) => {
    const runs = race(label, job, rounds);
    if (!job.work?.duration) return [row(label, runs, 'ms')];
    return [row(label, runs, 'rate'), row(`${label}: CPU µs`, runs, 'cpu')];
  });
  printTable(title, [['Work', ...NAMES, 'to no proxy', 'to best peer'], ...rows]);
}

const keptAlive = (origin, more) => ({
  https: { ...more, work: { client: 'https', url: origin.https, ...SUSTAINED } },
  http: { ...more, work: { client: 'http', url: origin.http, ...SUSTAINED } },
  fetch: { ...more, work: { client: 'fetch', url: origin.https, ...SUSTAINED } },
});

const sections = {
  start({ origin, squid: proxy }, rounds) {
    const jobs = {
      'Start-up': { proxy },
      'First https response': { proxy, work: { client: 'https', url: origin.https } },
      'First fetch response': { proxy, work: { client: 'fetch', url: origin.https } },
    };
    raceAll('Starting, in milliseconds', jobs, rounds * 6 + 1);
  },
  squid({ origin, squid: proxy }, rounds) {
    const work = { client: 'https', ...SUSTAINED };
    const jobs = {
      ...keptAlive(origin, { proxy }),
      'A new tunnel each': {
        proxy,
        work: { ...work, url: origin.https, headers: { connection: 'close' }, warmUp: 2000 },
      },
      '32 MiB download': { proxy, work: { ...work, url: `${origin.https}large`, atOnce: 1, warmUp: 300 } },
    };
    raceAll('Through Squid, in requests a second', jobs, rounds);
  },
  socks: ({ origin, dante: proxy }, rounds) =>
    raceAll('Through Dante, in requests a second', keptAlive(origin, { proxy }), rounds),
  direct: ({ origin, squid: proxy }, rounds) =>
    raceAll(
      'Direct by a bypass rule, in requests a second',
      keptAlive(origin, { proxy, bypass: true }),
      rounds * 2 + 1,
    ),
};

module.exports = sections;
