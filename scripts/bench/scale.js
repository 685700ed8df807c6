'use strict';
// How the cost of a decision, a tunnel and the caches grows.
const path = require('node:path');
const esbuild = require('esbuild');
const { ROOT, inChild } = require('../../test/support/child');
const { rawServer, temporaryDirectory } = require('../../test/support/resources');
const { nodePath } = require('../interop/install');
const { median, printTable, round, summary } = require('./report');

const measure = (scenario, input, env) =>
  inChild(scenario, { node: nodePath('24'), flags: ['--expose-gc'], preload: false, input, env });

/** A list of domains, wildcards, addresses and ranges, in equal shares. */
const noProxyOf = (size) =>
  Array.from(
    { length: size },
    (_, at) =>
      [`d${at}.corp`, `*.w${at}.corp`, `10.${at >> 8}.${at & 255}.1`, `10.${at >> 8}.${at & 255}.0/24`][
        at % 4
      ],
  ).join();

async function decisions(_, rounds) {
  // The router itself, since explain() would add the parsing of a URL to both sides.
  const outfile = path.join(temporaryDirectory(), 'router.js');
  const contents =
    "export { Router } from './src/routing/router'; export { Config } from './src/settings/config'";
  esbuild.buildSync({
    stdin: { contents, resolveDir: ROOT },
    outfile,
    bundle: true,
    platform: 'node',
    external: Object.keys(require('../../package.json').dependencies),
  });
  const scenario = (_, { outfile, hosts, isOption }) => {
    const { Router, Config } = require(outfile);
    const router = new Router(new Config(isOption ? { noProxy: process.env.NO_PROXY } : {}));
    const time = () => {
      const started = performance.now();
      for (let at = 0; at < 100_000; at++)
        router.routingFor({ scheme: 'https', host: `h${at % hosts}.example.test`, port: 443 });
      return (performance.now() - started) / 100;
    };
    return (time(), time());
  };
  const rows = [];
  const cases = {
    'Variable, known hosts': { hosts: 20 },
    'Variable, a new host each': { hosts: 100_000 },
    'Option, known hosts': { hosts: 20, isOption: true },
    'Option, a new host each': { hosts: 100_000, isOption: true },
  };
  for (const [label, input] of Object.entries(cases)) {
    const times = { 10: [], 1000: [] };
    for (let count = 0; count < rounds; count++) {
      for (const size of [10, 1000])
        times[size].push(
          await measure(
            scenario,
            { outfile, ...input },
            { HTTPS_PROXY: 'proxy.test:1', NO_PROXY: noProxyOf(size) },
          ),
        );
    }
    rows.push([
      label,
      summary(times[10]),
      summary(times[1000]),
      `${(median(times[1000]) / median(times[10])).toFixed(2)}×`,
    ]);
  }
  printTable('A route decision, in microseconds', [
    ['Bypass list', '10 entries', '1,000 entries', 'Ratio'],
    ...rows,
  ]);
}

async function tunnels() {
  // Grants every CONNECT and holds it.
  const { port } = await rawServer((socket) =>
    socket.on('data', () => socket.write('HTTP/1.1 200 OK\r\n\r\n')),
  );
  const scenario = async ({ proxywide, sleep }, { way, count, port }) => {
    const net = require('node:net');
    const dial = (port, host) =>
      new Promise((resolve) =>
        net.connect(port, host, function () {
          resolve(this);
        }),
      );
    if (way === 'route') proxywide.bootstrap({ sockets: 'route' });
    const open = {
      plain: () => dial(port, '127.0.0.1'),
      route: () => dial(1, 'origin.test'),
      connect: () => proxywide.connect({ host: 'origin.test', port: 1 }),
    }[way];
    const sockets = [];
    const level = async (total) => {
      while (sockets.length < total) sockets.push(...(await Promise.all(Array.from({ length: 50 }, open))));
      await sleep(300);
      // A snapshot is exact, and has the native part of a socket too. Code that V8 compiles is left out.
      const { snapshot, nodes } = await require('node:stream/consumers').json(
        require('node:v8').getHeapSnapshot(),
      );
      const {
        node_fields: fields,
        node_types: [types],
      } = snapshot.meta;
      let bytes = 0;
      for (let at = 0; at < nodes.length; at += fields.length)
        if (types[nodes[at + fields.indexOf('type')]] !== 'code')
          bytes += nodes[at + fields.indexOf('self_size')];
      return bytes;
    };
    // The first snapshot loads what taking one needs.
    await level(2000);
    const before = await level(2000);
    const bytes = ((await level(2000 + count)) - before) / count;
    sockets.forEach((socket) => socket.destroy());
    return bytes;
  };
  const rows = [];
  for (const count of [1000, 10_000]) {
    const sizes = [];
    for (const way of ['plain', 'connect', 'route'])
      sizes.push(await measure(scenario, { way, count, port }, { ALL_PROXY: `127.0.0.1:${port}` }));
    rows.push([
      round(count),
      round(sizes[0]),
      ...sizes.slice(1).map((size) => `${round(size)} (${(size / sizes[0]).toFixed(2)}×)`),
    ]);
  }
  printTable('Memory for each open tunnel, in bytes', [
    ['Open', 'Plain socket', '`connect()`', '`net.connect`, routed'],
    ...rows,
  ]);
}

async function caches() {
  const scenario = async ({ proxywide }) => {
    const levels = [];
    for (let at = 1; at <= 100_000; at++) {
      await proxywide.explain(`https://h${at}.example.test`);
      if (at === 10_000 || at === 100_000)
        levels.push((global.gc(), process.memoryUsage().heapUsed / 2 ** 20));
    }
    return levels;
  };
  const settings = {
    'One proxy': 'proxy.test:1',
    'A PAC script that names a proxy for each':
      'pac+data:,function FindProxyForURL(url, host) { return "PROXY " + host }',
  };
  const rows = [];
  for (const [label, PROXYWIDE_PROXY] of Object.entries(settings))
    rows.push([
      label,
      ...(await measure(scenario, undefined, { PROXYWIDE_PROXY, NO_PROXY: noProxyOf(10) })).map(round),
    ]);
  printTable('Heap after distinct hosts, in MiB', [['Setting', '10,000 hosts', '100,000 hosts'], ...rows]);
}

module.exports = { decisions, tunnels, caches };
