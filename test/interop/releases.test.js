'use strict';
const { execFileSync } = require('node:child_process');
const net = require('node:net');
const { EDGE_RELEASES, NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { cellsFor } = require('../hooks/clients/catalog');
const { all, runMatrix } = require('../hooks/clients/matrix');
const { REGISTER, cli, execute, inChild, runScenario } = require('../support/child');
const { startOrigin } = require('../support/origin');
const { startProxy, startSocks } = require('../support/proxy');
const {
  certificate,
  certificatePath,
  identity,
  rawServer,
  temporaryDirectory,
} = require('../support/resources');

jest.setTimeout(120_000);

test.each(NODE_RELEASES)(
  "under run on Node %s, PROXYWIDE_CA does not widen the client certificates that the program's server accepts",
  async (release) => {
    const program = async ({ server: own, clients }) => {
      const [tls, { once }] = [require('node:tls'), require('node:events')];
      const server = tls.createServer({ ...own, requestCert: true, rejectUnauthorized: false });
      server.addContext('added.test', own);
      await once(server.listen(0, '127.0.0.1'), 'listening');
      for (const servername of ['a.test', 'added.test'])
        for (const client of clients) {
          const options = {
            host: '127.0.0.1',
            port: server.address().port,
            servername,
            rejectUnauthorized: false,
          };
          const socket = tls.connect({ ...options, ...client }).on('error', () => {});
          const [peer] = await once(server, 'secureConnection');
          console.log(peer.authorized);
          for (const end of [peer, socket]) end.destroy();
        }
      server.close();
    };
    const input = JSON.stringify({
      server: identity('origin'),
      clients: ['client', 'private'].map(identity),
    });
    // The first is also in the user's own NODE_EXTRA_CA_CERTS, where it stays trusted.
    const added = temporaryDirectory({ 'a.pem': certificate('ca'), 'b.pem': certificate('private-ca') });
    const { stdout } = await cli(['run', '--', nodePath(release), '-e', `(${program})(${input})`], {
      env: { PROXYWIDE_CA: added },
    });
    expect(stdout).toBe('true\nfalse\n'.repeat(2));
  },
);

describe.each(NODE_RELEASES.slice(1))('on Node %s', (release) => {
  const node = nodePath(release);

  test.each([
    ['-r', startProxy],
    ['-r', startSocks],
    ['--import', startProxy],
  ])(
    'beside NODE_USE_ENV_PROXY=1 under %s, every client makes one hop by our rules (%p)',
    async (flag, start) => {
      const [origin, named, outranked] = [
        await startOrigin(),
        await start({ login: 'ada:x' }),
        await start(),
      ];
      const cells = cellsFor(String(execFileSync(node, ['--version'])).trim());
      const env = {
        NODE_USE_ENV_PROXY: '1',
        HTTP_PROXY: outranked.url,
        HTTPS_PROXY: outranked.url,
        PROXYWIDE_PROXY: named.url,
      };
      const verdicts = await runMatrix(cells, origin, named.carried, {
        node,
        env,
        preload: false,
        flags: [flag, REGISTER],
      });
      expect([verdicts, outranked.connections]).toEqual([all(cells, 'proxied'), 0]);
    },
  );

  // An import reads each lazy export, and some of those load a module that sets off the hooks.
  const importing = (name, flags = []) =>
    execute(node, [...flags, '-r', REGISTER, '--input-type=module', '-e', `import '${name}'`], {
      env: {
        HTTPS_PROXY: 'http://127.0.0.1:9',
        PROXYWIDE_CA: certificatePath('ca'),
        NODE_EXTRA_CA_CERTS: '',
      },
    });

  test('each built-in module can be the first that a program imports', async () => {
    const names = JSON.parse(execFileSync(node, ['-p', 'JSON.stringify(require("module").builtinModules)']));
    const failed = [];
    for (const name of names.filter((each) => !each.startsWith('_')))
      if ((await importing(name)).code !== 0) failed.push(name);
    expect([names.includes('util'), failed]).toEqual([true, []]);
  });

  test('node:util can be imported after connect() was made unpatchable, which calls for other patches', async () => {
    const lock =
      "Object.defineProperty(require('net').Socket.prototype, 'connect', { writable: false, configurable: false })";
    const flags = ['-r', REGISTER, '-r', `${temporaryDirectory({ 'lock.js': lock })}/lock.js`];
    expect(await importing('node:util', flags)).toMatchObject({ code: 0 });
  });

  test.each(
    ['never', 'before', 'after'].flatMap((limits) => [
      ['stop()', 'direct', limits],
      ['configure()', 'second', limits],
    ]),
  )(
    'at %s a burst of fetches keeps its route, and the next goes %s (pools limited %s bootstrap)',
    async (change, next, limits) => {
      const [origin, first, second] = [
        await startOrigin({ name: 'localhost', tls: { ALPNCallback: () => 'http/1.1' } }),
        await startProxy(),
        await startProxy(),
      ];
      await inChild(
        async ({ proxywide, fetch }, { url, proxies, change, limits }) => {
          const limit = () =>
            ((undici) => undici.setGlobalDispatcher(new undici.Agent({ connections: 1 })))(
              require('undici8'),
            );
          if (limits === 'before') limit();
          const handle = proxywide.bootstrap({ proxy: proxies[0], noProxy: '<-loopback>' });
          if (limits === 'after') limit();
          const burst = (path) => [1, 2, 3, 4].map(() => fetch(`${url}/${path}?delay=60`));
          const underWay = burst('before');
          if (change === 'stop()') handle.stop();
          else handle.configure({ proxy: proxies[1] });
          await Promise.all([...underWay, ...burst('after')]);
        },
        {
          node,
          input: { url: origin.https, proxies: [first.url, second.url], change, limits },
          preload: false,
        },
      );
      const wayOf = (entry) => (first.carried(entry) ? 'first' : second.carried(entry) ? 'second' : 'direct');
      expect(origin.seen.map((entry) => `${entry.path.split('?')[0]} ${wayOf(entry)}`).sort()).toEqual([
        ...Array(4).fill(`/after ${next}`),
        ...Array(4).fill('/before first'),
      ]);
    },
  );

  test('an aborted fetch of plain HTTP gives up its connection to a silent SOCKS proxy', async () => {
    const silent = await rawServer((socket) => socket.resume());
    const isHeld = await inChild(
      async ({ failure, sleep }) => {
        await failure(fetch('http://origin.test', { signal: AbortSignal.timeout(300) }));
        const holdsSocket = () => process.getActiveResourcesInfo().includes('TCPSocketWrap');
        for (let turn = 0; turn < 100 && holdsSocket(); turn++) await sleep(20);
        return holdsSocket();
      },
      { node, env: { ALL_PROXY: `socks5h://${silent.address}`, PROXYWIDE_TIMEOUT: '10000' } },
    );
    expect([isHeld, silent.connections]).toEqual([false, 1]);
  });

  test("a global dispatcher of undici 6 stays when that undici's fetch is the global one", async () => {
    const body = await inChild(
      async ({ proxywide }) => {
        const { MockAgent, setGlobalDispatcher, fetch: theirs } = require('undici6');
        const agent = new MockAgent();
        agent.get('http://origin.test').intercept({ path: '/' }).reply(200, 'mock');
        setGlobalDispatcher(agent);
        globalThis.fetch = theirs;
        proxywide.bootstrap();
        return (await fetch('http://origin.test')).text();
      },
      { node, preload: false },
    );
    expect(body).toBe('mock');
  });

  test('an auth function that fetches from the target itself fails clearly, unless its last answer still holds', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ login: 'ada:x' })];
    const outcomes = await inChild(
      async ({ proxywide, fetch, failure }, { url, other }) => {
        proxywide.bootstrap({ auth: () => fetch(url).then(() => 'ada:x') });
        const { message, inspected } = await failure(fetch(url));
        let calls = 0;
        proxywide.bootstrap({ auth: async () => (calls++ > 0 && (await fetch(other)), 'ada:x') });
        await fetch(url);
        return [message && inspected.includes('has made this request itself'), (await fetch(other)).status];
      },
      {
        node,
        env: { HTTPS_PROXY: proxy.bare },
        input: { url: origin.https, other: (await startOrigin()).https },
      },
    );
    expect(outcomes).toEqual([true, 200]);
  });

  describe.each(['proxywide', 'the other'])('when %s loads first', (first) => {
    test('undici 8 is routed', async () => {
      const [origin, proxy] = [await startOrigin(), await startProxy()];
      await inChild(
        async ({ proxywide, fetch }, { first, url }) => {
          if (first === 'proxywide') proxywide.bootstrap();
          const undici = require('undici8');
          proxywide.bootstrap();
          await (await undici.fetch(url)).json().then(() => fetch(url));
        },
        { node, env: { ALL_PROXY: proxy.url }, input: { first, url: origin.https }, preload: false },
      );
      expect(origin.seen.map(proxy.carried)).toEqual([true, true]);
    });
  });

  test('createAgent() and createDispatcher() work, and configure() moves pooled traffic', async () => {
    const [origin, first, second] = [await startOrigin(), await startProxy(), await startSocks()];
    await inChild(
      async ({ proxywide, http, fetch }, { urls, proxies }) => {
        for (const proxy of proxies) {
          proxywide.bootstrap({ proxy });
          for (const url of [urls.http, urls.https]) {
            await http(url).then(() => fetch(url));
            await http(url, { agent: proxywide.createAgent({ proxy }) });
            await fetch(url, { dispatcher: proxywide.createDispatcher({ proxy }) });
          }
        }
      },
      { node, input: { urls: origin.urls, proxies: [first.url, second.url] }, preload: false },
    );
    expect(origin.seen.map((entry, at) => (at < 8 ? first : second).carried(entry))).toEqual(
      Array(16).fill(true),
    );
  });
});

test("Node 26's fetch keeps HTTP/2", async () => {
  const [origin, proxy] = [await startOrigin(), await startProxy()];
  await inChild(
    ({ fetch, proxywide }, url) =>
      fetch(url).then(() => fetch(url, { dispatcher: proxywide.createDispatcher() })),
    {
      node: nodePath('26'),
      env: { HTTPS_PROXY: proxy.url },
      input: origin.https,
    },
  );
  expect(origin.seen.map((entry) => [entry.version, proxy.carried(entry)])).toEqual(
    Array(2).fill(['2.0', true]),
  );
});

test.each([
  ['direct', 'proxy', [false, true, true], 2],
  ['proxy', 'direct', [true, false, false], 2],
  ['proxy', 'proxy', [true, true, true], 1],
])(
  "Node 26's fetch leaves a busy HTTP/2 session only for another route: from %s to %s",
  async (from, to, carried, connections) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const routes = { direct: 'direct', proxy: proxy.url };
    const stream = await inChild(
      async ({ sleep }, { url, next }) => {
        const reader = (await fetch(url, { headers: { accept: 'text/event-stream' } })).body.getReader();
        await reader.read();
        process.env.HTTPS_PROXY = next;
        for (let count = 0; count < 2; count++) await (await fetch(url)).text();
        const state = await Promise.race([
          reader.read().catch(() => 'failed'),
          sleep(100).then(() => 'open'),
        ]);
        await reader.cancel();
        return state;
      },
      {
        node: nodePath('26'),
        env: { HTTPS_PROXY: routes[from], NO_PROXY: '<-loopback>' },
        input: { url: origin.https, next: routes[to] },
      },
    );
    expect([stream, origin.seen.map(proxy.carried), origin.servers[1].connections]).toEqual([
      'open',
      carried,
      connections,
    ]);
  },
);

test('on Node 26, a burst of fetches that is still connecting at bootstrap() finishes', async () => {
  const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
  await inChild(
    async ({ proxywide, fetch }, { url, proxy }) => {
      const burst = Array.from({ length: 10 }, () => fetch(url));
      await new Promise(setImmediate);
      proxywide.bootstrap({ proxy, noProxy: '<-loopback>' });
      await Promise.all(burst).then(() => fetch(url));
    },
    { node: nodePath('26'), preload: false, input: { url: origin.https, proxy: proxy.url } },
  );
  expect(origin.seen.map(proxy.carried)).toEqual([...Array(10).fill(false), true]);
});

test('a child on an unsupported Node starts, with one warning', async () => {
  const { result, stderr } = await runScenario(
    (_, node) => String(require('node:child_process').execFileSync(node, ['-p', '6 * 7'])),
    {
      input: nodePath(EDGE_RELEASES.unsupported),
    },
  );
  expect([result, stderr.match(/needs Node/g)]).toEqual(['42\n', ['needs Node']]);
});

test.each(NODE_RELEASES)(
  "on Node %s, a target's first bytes may come with the proxy's answer",
  async (release) => {
    const origin = await startOrigin();
    const proxy = await rawServer((client) =>
      client.once('data', () => {
        const upstream = net.connect(new URL(origin.h2c).port, '127.0.0.1').on('error', () => {});
        upstream.once('data', (first) => {
          client.write(Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\n\r\n'), first]));
          upstream.pipe(client).pipe(upstream);
        });
      }),
    );
    const cells = cellsFor('22.0.0').filter(({ scheme }) => scheme === 'h2c');
    const options = { node: nodePath(release), env: { ALL_PROXY: proxy.address } };
    // Only this proxy knows the origin's name.
    expect(await runMatrix(cells, origin, () => true, options)).toEqual(all(cells, 'proxied'));
    expect(proxy.connections).toBe(2);
  },
);

describe.each(NODE_RELEASES.slice(1))('the program’s own choices on Node %s:', (release) => {
  const node = nodePath(release);
  const NO_PROXY = '<-loopback>';

  test.each(['direct', 'deny'])("an agent's proxyEnv wins, with other TCP set to %s", async (policy) => {
    const [origin, ours, theirs] = [
      await startOrigin({ name: 'localhost' }),
      await startSocks(),
      await startProxy({ login: 'ada:x' }),
    ];
    await inChild(
      async ({ http, moduleFor }, { urls, proxy }) => {
        for (const NO_PROXY of ['', 'localhost'])
          for (const url of urls) {
            const proxyEnv = { HTTP_PROXY: proxy, HTTPS_PROXY: proxy, NO_PROXY };
            await http(url, { agent: new (moduleFor(url).Agent)({ proxyEnv }) });
          }
      },
      {
        node,
        env: { ALL_PROXY: ours.url, NO_PROXY, PROXYWIDE_SOCKETS: policy },
        input: { urls: [origin.http, origin.https], proxy: theirs.url },
      },
    );
    expect([origin.seen.map(theirs.carried), ours.connections]).toEqual([[true, true, false, false], 0]);
  });

  test.each([
    [{ NODE_USE_ENV_PROXY: '1' }, []],
    [{}, ['--use-env-proxy', '--max-old-space-size=500']],
  ])("workers get through SOCKS beside Node's own support (%j, %j)", async (env, flags) => {
    const [origin, proxy] = [await startOrigin(), await startSocks()];
    await inChild(
      async (_, url) => {
        const { Worker, SHARE_ENV } = require('node:worker_threads');
        for (const options of [{}, { env: SHARE_ENV }, { env: { ...process.env } }, { execArgv: [] }]) {
          const worker = new Worker(`fetch('${url}').then((response) => response.text())`, {
            eval: true,
            ...options,
          });
          await require('node:events').once(worker, 'exit');
        }
      },
      { node, flags, env: { ...env, HTTP_PROXY: proxy.url }, input: origin.http },
    );
    expect(origin.seen.map(proxy.carried)).toEqual(Array(4).fill(true));
  });

  test('tls.setDefaultCACertificates() takes effect at once, for targets and for the proxy', async () => {
    const [origin, proxy] = [await startOrigin(), await startProxy({ tls: identity('proxy') })];
    const local = await startOrigin({ name: 'localhost' });
    const codes = await inChild(
      async ({ http, failure }, urls) => {
        const tls = require('node:tls');
        const get = async (url) => (await failure(http(url, { agent: false }))).code ?? 'trusted';
        const before = await Promise.all(urls.map(get));
        tls.setDefaultCACertificates([tls.rootCertificates[0]]);
        return [before, await Promise.all(urls.map(get))];
      },
      {
        node,
        env: { ALL_PROXY: proxy.url, PROXYWIDE_CA: certificatePath('private-ca') },
        input: [local.https, origin.http],
      },
    );
    expect(codes).toEqual([
      Array(2).fill('trusted'),
      Array(2).fill(expect.stringMatching(/SELF_SIGNED_CERT_IN_CHAIN|UNABLE_TO_VERIFY/)),
    ]);
  });
});

test.each(NODE_RELEASES.flatMap((release) => ['require', 'import'].map((how) => [release, how])))(
  'under run on Node %s, axios by %s keeps an agent that refuses internal hosts, and children keep no_proxy',
  async (release, how) => {
    const [origin, proxy] = [await startOrigin({ name: 'localhost' }), await startProxy()];
    const program = `(async () => {
      const axios = ${how === 'import' ? "(await import('axios')).default" : "require('axios')"};
      const httpsAgent = new (await import('request-filtering-agent')).RequestFilteringHttpsAgent();
      console.log(await axios.get('${origin.https}', { httpsAgent }).then(() => 'sent', () => 'refused'));
      console.log((await axios.get('${origin.https}')).status, process.env.no_proxy);
      console.log(String(require('node:child_process').execSync('echo $no_proxy')).trim());
    })()`;
    const { stdout } = await cli(['run', '--', nodePath(release), '-e', program], {
      env: { PROXYWIDE_PROXY: proxy.url, NO_PROXY: '<-loopback>,.corp' },
    });
    expect([stdout, origin.seen.map(proxy.carried)]).toEqual(['refused\n200 .corp\n.corp\n', [true]]);
  },
);
