'use strict';
const { burst, loginClient } = require('../../support/login-client');
const { startLoginProxy } = require('../../support/login-proxy');
const { basic, startSocks } = require('../../support/proxy');
const { rawServer, until } = require('../../support/resources');

const REFUSED = 'ERR_PROXY_AUTH';
const LOCKS_AT = 5;

/** Where the login is, and what the proxy offers. */
const SET_UPS = [
  ['url', ['Basic']],
  ['url', ['NTLM']],
  ['auth', ['Basic']],
  ['auth', ['Digest']],
  ['auth', ['NTLM']],
];

async function start(place, offers, { login = 'CORP\\ada:secret', ...options } = {}) {
  const proxy = await startLoginProxy(offers, options);
  const settings = {
    url: { proxy: `http://${login}@${proxy.address}` },
    auth: { proxy: proxy.address, auth: login },
    function: { proxy: proxy.address, auth: async () => login },
    header: { proxy: proxy.address, auth: basic(login) },
  };
  return [proxy, loginClient(settings[place])];
}

/** Makes the proxy's origins answer only once `count` requests are open at the same time. */
function holdUntil(proxy, count) {
  const held = [];
  proxy.serve = (_, response) =>
    held.push(response) === count && held.splice(0).forEach((each) => each.end());
}

describe.each(SET_UPS)('with a login in %s and a proxy that offers %j', (place, offers) => {
  test.each(['forward', 'tunnel'])('a wrong password goes out once (%s)', async (way) => {
    const [proxy, client] = await start(place, offers, { password: 'other', delay: 5 });
    expect([await burst(() => client[way]('a.test'), 10), await client[way]('a.test')]).toEqual([
      REFUSED,
      REFUSED,
    ]);
    expect(proxy.bad).toBe(1);
    expect(client.errors.at(-1).message).toMatch(/rejected the login.*does not lock/);
  });

  test('a password that was changed during a pause does not lock the account by tunnels, whatever the sites', async () => {
    const [proxy, client] = await start(place, offers, { delay: 5 });
    const visitAll = () => burst((index) => client.tunnel(`${index % 8}.test`), 12);
    expect(await visitAll()).toBe('ok');
    Object.assign(proxy, { password: 'new', nonce: 'two' });
    client.idle(1100);
    expect([await visitAll(), await visitAll()]).toEqual([REFUSED, REFUSED]);
    expect(proxy.bad).toBeGreaterThan(0);
    expect(proxy.bad).toBeLessThan(LOCKS_AT);
  });

  test('steady traffic is not held up, and stops sending the password at the second refusal', async () => {
    const [proxy, client] = await start(place, offers);
    await client.forward('a.test');
    holdUntil(proxy, 8);
    expect(await burst(() => client.forward('a.test'), 8)).toBe('ok');
    expect(proxy.seen.filter(({ method }) => method !== 'GET')).toEqual([]);
    proxy.password = 'new';
    for (let count = 0; count < 4; count++) expect(await client.forward(`a.test/?${count}`)).toBe(REFUSED);
    expect(proxy.bad).toBe(2);
  });

  test('a wrong or changed password costs under five bad logins in a burst of 50, whatever has gone before', async () => {
    const sites = (count) => Array.from({ length: count }, (_, index) => `${index}.test`);
    for (const [worked, visited, way = 'tunnel'] of [
      [0, 1, 'forward'],
      [0, 50, 'forward'],
      [0, 1],
      [0, 50],
      [1, 1],
      [1, 50],
      [2, 5],
      [8, 8],
    ]) {
      const [proxy, client] = await start(place, offers, { delay: 1 });
      for (const site of sites(worked)) await client[way](site);
      Object.assign(proxy, { password: 'new', nonce: 'two' });
      client.idle(1100);
      // The last sites are those where it has worked, whose tries come on top of the others'.
      const outcome = await burst((index) => client[way](`${(49 - index) % visited}.test/${index % 3}`), 50);
      expect([worked, visited, outcome, proxy.bad > 0 && proxy.bad < LOCKS_AT]).toEqual([
        worked,
        visited,
        REFUSED,
        true,
      ]);
    }
  });

  test('a stray 407 costs its own request and no other', async () => {
    const [proxy, client] = await start(place, offers);
    await client.forward('a.test');
    proxy.password = 'for a moment';
    expect(await client.forward('a.test')).toBe(REFUSED);
    proxy.password = 'secret';
    expect(await burst(() => client.forward('a.test'), 8)).toBe('ok');
  });

  test.each(['barred.test', 'a.test/barred'])(
    '%s, tried each minute, cuts off no other page',
    async (barred) => {
      const [, client] = await start(place, offers);
      await client.forward('a.test');
      for (let minute = 0; minute < 8; minute++) {
        client.idle(60_000);
        expect(await client.forward(barred)).toBe(REFUSED);
      }
      const others = barred === 'barred.test' ? ['new.test', 'a.test'] : ['a.test', 'new.test'];
      for (const site of others) expect(await client.forward(site)).toBe('ok');
    },
  );

  test('barred sites and pages leave the password in use', async () => {
    const [, client] = await start(place, offers);
    const barred = (count) => Array.from({ length: count }, (_, index) => `barred${index}.test`);
    const steps = [
      'barred.test',
      'a.test',
      ...barred(5),
      'a.test',
      'b.test',
      'b.test/barred',
      'b.test/barred',
      'b.test',
    ];
    for (const site of steps)
      expect([site, await client.forward(site)]).toEqual([site, site.includes('barred') ? REFUSED : 'ok']);
    expect(await burst((index) => client.forward(`barred${index}.example`), 6)).toBe(REFUSED);
    expect(await client.forward('c.test')).toBe('ok');
  });
});

test.each([
  ['url', ['Negotiate', 'NTLM', 'Digest', 'Basic']],
  ['auth', ['Negotiate', 'Digest', 'Basic']],
  ['function', ['NTLM', 'Basic']],
  ['header', ['Basic']],
])('a wrong password in %s does not lock the account by way of %j and many sites', async (place, offers) => {
  const [proxy, client] = await start(place, offers, { password: 'other' });
  expect(await burst((index) => client.forward(`${index}.test`))).toBe(REFUSED);
  expect(proxy.bad).toBe(3);
});

test('a site that needs no login does not vouch for the password', async () => {
  const [proxy, client] = await start('url', ['Basic'], { password: 'other', delay: 5 });
  expect(await client.forward('open.test')).toBe('ok');
  expect(await burst(() => client.forward('a.test'))).toBe(REFUSED);
  for (const site of ['b', 'c', 'd', 'e'])
    expect([await client.forward('open.test'), await client.forward(`${site}.test`)]).toEqual([
      'ok',
      REFUSED,
    ]);
  expect(proxy.bad).toBeLessThan(LOCKS_AT);
});

test('a refused password is tried again after 30 s, the fifth time after 30 minutes, and a new one at once', async () => {
  const proxy = await startLoginProxy(['Basic'], { password: 'other' });
  let password = 'secret';
  const client = loginClient({ proxy: proxy.address, auth: () => `CORP\\ada:${password}` });
  const counts = [];
  for (const seconds of [0, 29, 2, 29, 2, 29, 2, 1799, 2]) {
    client.idle(seconds * 1000);
    await burst(() => client.forward('a.test'), 2);
    counts.push(proxy.bad);
  }
  expect(counts).toEqual([1, 1, 2, 2, 3, 3, 4, 4, 5]);
  password = 'other';
  expect(await client.forward('a.test')).toBe('ok');
});

test.each(['url', 'auth'])('a password in %s that has worked rests for 30 s at most', async (place) => {
  const [proxy, client] = await start(place, ['Basic']);
  await client.tunnel('a.test');
  proxy.password = 'the directory is down';
  for (let count = 0; count < 6; count++) {
    expect(await client.tunnel('a.test')).toBe(REFUSED);
    client.idle(30_000);
  }
  proxy.password = 'secret';
  expect(await client.tunnel('a.test')).toBe('ok');
});

test("our own relay's one-time login is not held back", async () => {
  const [proxy, client] = await start('url', ['Basic'], { login: 'proxywide:proxywide-once-0123' });
  expect([await burst(() => client.tunnel('a.test'), 8), proxy.bad]).toEqual([REFUSED, 8]);
});

test('while one request goes on to a scheme that works, the others wait and then use that', async () => {
  const judge = (value) => (value.startsWith('Basic') ? 'right' : 'bad');
  const [proxy, client] = await start('auth', ['Digest', 'Basic'], { judge, delay: 5 });
  expect([await burst(() => client.forward('a.test')), proxy.bad]).toEqual(['ok', 1]);
});

describe('logins do not wait for one another’s origin', () => {
  test.each([
    ['url', ['Basic'], 0],
    ['url', ['Basic'], 5000],
    ['auth', ['NTLM'], 5000],
  ])('%s, %j, after a pause of %d ms', async (place, offers, pause) => {
    const [proxy, client] = await start(place, offers);
    if (pause) await client.forward('a.test');
    client.idle(pause);
    holdUntil(proxy, 6);
    expect(await burst(() => client.forward('a.test'), 6)).toBe('ok');
    expect(proxy.seen.filter(({ method }) => method !== 'GET')).toEqual([]);
  });

  test('after a pause, a password that has worked goes out with every forwarded request at once', async () => {
    const [proxy, client] = await start('url', ['Basic']);
    await client.forward('a.test');
    client.idle(60_000);
    const held = [];
    proxy.serve = (_, response) => held.push(response);
    const outcome = burst(() => client.forward('a.test'), 6);
    // Well within the 2 s after which a trial's silence would let them go anyway.
    await until(() => held.length === 6, 1500);
    for (const response of held) response.end();
    expect(await outcome).toBe('ok');
  });

  test('a slow proxy gets a burst to many sites nearly at once', async () => {
    const [proxy, client] = await start('url', ['Basic']);
    const [held, rounds] = [[], []];
    proxy.serve = (_, response) => held.push(response);
    const outcome = burst((index) => client.forward(`${index}.test`), 16);
    for (const count of [2, 2, 12]) {
      await until(() => held.length >= count);
      client.idle(1200);
      rounds.push(held.splice(0).map((response) => response.end()).length);
    }
    expect([await outcome, rounds]).toEqual(['ok', [2, 2, 12]]);
  });

  test('workers whose answers each take seconds keep their number', async () => {
    const [proxy, client] = await start('auth', ['Basic']);
    await client.forward('a.test');
    const held = [];
    proxy.serve = (_, response) => held.push(response);
    const outcome = burst(() => client.forward('a.test').then(() => client.forward('a.test')), 6);
    for (let round = 0; round < 2; round++) {
      // Well within the 2 s after which a trial's silence would let them go anyway.
      await until(() => held.length === 6, 1500);
      client.idle(3000);
      for (const response of held.splice(0)) response.end();
    }
    expect(await outcome).toBe('ok');
  });

  test('a slow refusal is not taken for a slow origin', async () => {
    const [proxy, client] = await start('auth', ['Basic']);
    await client.tunnel('a.test');
    Object.assign(proxy, { password: 'new', delay: 500 });
    client.idle(5000);
    expect(await burst(() => client.tunnel('a.test'))).toBe(REFUSED);
    expect(proxy.bad).toBeLessThan(LOCKS_AT);
  });

  test('a long poll from before a change does not vouch for the password', async () => {
    const held = [];
    const [proxy, client] = await start('auth', ['Basic'], { serve: (_, response) => held.push(response) });
    const poll = client.forward('a.test');
    await until(() => held.length === 1);
    proxy.password = 'new';
    client.idle(5000);
    held[0].end();
    expect([await poll, await burst(() => client.tunnel('a.test'))]).toEqual(['ok', REFUSED]);
    expect(proxy.bad).toBeLessThan(LOCKS_AT);
  });
});

test('a login server that is away for a moment costs a second, however many sites are in use', async () => {
  const [proxy, client] = await start('auth', ['Basic']);
  const visitAll = () => burst((index) => client.forward(`${index}.test`), 8);
  await visitAll();
  proxy.password = 'for a moment';
  expect([await visitAll(), await visitAll(), await visitAll()]).toEqual(Array(3).fill(REFUSED));
  proxy.password = 'secret';
  client.idle(1100);
  expect(await visitAll()).toBe('ok');
});

test.each(['forward', 'tunnel'])(
  'with lockoutGuard: false, every request sends the password (%s)',
  async (way) => {
    const proxy = await startLoginProxy(['Basic'], { password: 'other' });
    const client = loginClient({ proxy: proxy.address, auth: 'CORP\\ada:secret', lockoutGuard: false });
    expect([await burst(() => client[way]('a.test')), proxy.bad]).toEqual([REFUSED, 20]);
  },
);

test.each([
  ['forward', 'auth', ['Basic']],
  ['forward', 'url', ['NTLM']],
  ['tunnel', 'auth', ['Basic']],
])(
  'requests that wait for a login leave a small proxy its places (%s, %s, %j)',
  async (way, place, offers) => {
    const [proxy, client] = await start(place, offers, {
      places: 4,
      closesAfter407: true,
      password: 'other',
    });
    // Had the first login found no place, its silence would have let all the others send the password.
    expect([await burst(() => client[way]('a.test'), 12), proxy.bad]).toEqual([REFUSED, 1]);
  },
);

test.each(['NTLM', 'Digest', 'Negotiate'])('a proxy that has taken %s never gets Basic', async (scheme) => {
  const [proxy, client] = await start('auth', [scheme, 'Basic']);
  expect([await client.tunnel('a.test'), await client.tunnel('barred.test')]).toEqual(['ok', REFUSED]);
  proxy.offers = ['Basic'];
  client.idle(60_000);
  expect(await client.forward('a.test')).toBe(REFUSED);
  expect(client.errors.at(-1).message).toContain('not sent as Basic');
  expect(proxy.schemes()).not.toContain('Basic');
});

describe('SOCKS5', () => {
  test('a proxy that hangs up at the password gets it three times', async () => {
    let logins = 0;
    const proxy = await rawServer((socket) =>
      socket.on('data', (bytes) =>
        bytes[0] === 5 ? socket.write(Buffer.of(5, 2)) : (logins++, socket.end()),
      ),
    );
    const client = loginClient({ proxy: `socks5h://ada:wrong@${proxy.address}` });
    expect([await burst(() => client.tunnel('a.test')), logins]).toEqual([
      expect.stringContaining(REFUSED),
      3,
    ]);
  });

  test('a wrong password goes out once', async () => {
    const proxy = await startSocks({ login: 'ada:secret' });
    let logins = 0;
    const counter = await rawServer((client) => {
      client.on('data', (bytes) => (logins += bytes.includes('wrong')));
      client
        .pipe(
          require('node:net')
            .connect(proxy.port, '127.0.0.1')
            .on('error', () => {}),
        )
        .pipe(client);
    });
    const client = loginClient({ proxy: `socks5h://ada:wrong@${counter.address}` });
    expect([await burst((index) => client.tunnel(`${index}.test`)), logins]).toEqual([REFUSED, 1]);
  });

  test('a password that was changed during a pause does not lock the account', async () => {
    let [status, bad] = [0, 0];
    const proxy = await rawServer((socket) =>
      socket.on('data', (bytes) => {
        if (bytes[0] === 1) bad += status;
        if (bytes[0] === 1) socket.write(Buffer.of(1, status));
        else if (bytes.length === 4) socket.write(Buffer.of(5, 2));
        else socket.end(Buffer.of(5, 2));
      }),
    );
    const client = loginClient({ proxy: `socks5h://${proxy.address}`, auth: 'ada:secret' });
    expect(await burst(() => client.tunnel('a.test'))).toBe('ERR_PROXY_REFUSED');
    status = 1;
    client.idle(1100);
    expect([await burst(() => client.tunnel('a.test')), bad]).toEqual([REFUSED, 2]);
  });
});
